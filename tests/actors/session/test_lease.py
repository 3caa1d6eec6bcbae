import itertools

import pytest

from pgbaton.actors.session.lease import (
    EVENT_COUNT,
    FORBIDDEN,
    NEXT_STATES,
    TRANSITIONS,
    BackendFacts,
    after_departure,
    next_state,
)
from pgbaton.actors.session.lease import LeaseEvent as Event
from pgbaton.actors.session.lease import LeaseState as State
from tests.support.simulation.chaos import run_seed

WITH_BACKEND = [state for state in State if state > State.WAITING]
AFTER_DEPARTURE = {State.DRAINING, State.ROLLING_BACK, State.CLEANING}
# In the others a query of ours is running, and the clean-up waits for its reply.
RECLAIMABLE = set(WITH_BACKEND) - {State.BATCHED, State.RESETTING, State.CLEANING}
ALL_FACTS = [BackendFacts(*flags) for flags in itertools.product((False, True), repeat=5)]


def reachable(start):
    found = {start}
    while more := {to for state in found for to in TRANSITIONS[state].values()} - found:
        found |= more
    return found


def walk(*events):
    return list(itertools.accumulate(events, next_state, initial=State.NO_LEASE))[1:]


def test_a_plain_transaction_takes_three_steps():
    states = walk(Event.REQUESTED, Event.GRANTED_READY, Event.FINISHED)
    assert states == [State.WAITING, State.RELAYING, State.NO_LEASE]


def test_every_state_is_reached_and_leads_back_to_no_lease():
    assert all(reachable(state) == set(State) for state in State)


@pytest.mark.parametrize("state", WITH_BACKEND)
def test_a_backend_may_be_lost_at_any_time(state):
    assert next_state(state, Event.UNFIT) is State.NO_LEASE


@pytest.mark.parametrize("state", [State.CANCELLING, State.DRAINING, State.ROLLING_BACK])
def test_no_backend_is_reused_with_a_cancel_or_a_transaction_outstanding(state):
    with pytest.raises(AssertionError, match=f"FINISHED in a lease that is {state.name}"):
        next_state(state, Event.FINISHED)


def test_a_clean_up_never_leads_straight_back_to_relaying():
    assert all(State.RELAYING not in TRANSITIONS[state].values() for state in AFTER_DEPARTURE)


@pytest.mark.parametrize("state", sorted(RECLAIMABLE))
def test_whatever_a_departed_client_left_has_a_next_step(state):
    for facts in ALL_FACTS:
        event = after_departure(state, facts)
        if event is None:
            assert state is State.DRAINING and facts.busy
        else:
            is_clean = facts._replace(mid_message=False) == BackendFacts()
            assert (next_state(state, event) is State.CLEANING) == is_clean


def test_the_flat_table_equals_the_readable_one():
    for state, event in itertools.product(State, Event):
        assert NEXT_STATES[state * EVENT_COUNT + event] == TRANSITIONS[state].get(event, FORBIDDEN)


def test_the_simulator_enters_every_state_and_causes_every_event():
    taken = set().union(*(run_seed(seed).clients.transitions for seed in range(80)))
    assert {state for state, _ in taken} == set(State)
    assert {event for _, event in taken} == set(Event)
