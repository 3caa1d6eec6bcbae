"""Moves backends between the pools that one database and user has in several workers.

A move changes no user's share, so floors and ages do not count. An idle backend goes at once. A
busy worker yields to one that has none once it has served its own clients that are about as old,
and to one that has some only if its own clients would still wait less, so shares come to rest.
"""

from typing import Final

from pgbaton.actors import messages as m
from pgbaton.actors.caps.state import (
    SHRINKING,
    CapMember,
    CoordinatorState,
    RequestKey,
    WaitingRequest,
    YieldConditions,
)
from pgbaton.actors.limits import group_of, holder_of
from pgbaton.actors.messages import Outbox

Workers = dict[str, dict[str, CapMember]]  # By group, then by pool: those with a backend to give.

PATIENCE_US: Final = 10_000  # A move is cheap, but not worth a shorter wait.
# One donor is asked at first, or all would send a backend. It may be in a long transaction.
ASK_ALL_AFTER_US: Final = 50_000
_LAST_BACKEND_FACTOR: Final = 4


def by_group(state: CoordinatorState) -> Workers:
    workers: Workers = {}
    for pool, member in state.members.items():
        if member.permits > member.leaving and holder_of(pool):
            workers.setdefault(group_of(pool), {})[pool] = member
    return workers


def _siblings(workers: Workers, pool: str) -> dict[str, CapMember]:
    group, holder = workers.get(group_of(pool), {}), holder_of(pool)
    return {each: member for each, member in group.items() if holder_of(each) != holder}


def _since_us(state: CoordinatorState, request: WaitingRequest) -> int:
    """When the oldest client of its pool came."""
    member = state.members[request.pool]
    return member.reported_us - member.waited_us


def request_of(state: CoordinatorState, pool: str) -> RequestKey:
    unmet = (key for key, each in state.requests.items() if each.pool == pool and not each.promised)
    return next(unmet, SHRINKING)


def fetch_idle(
    state: CoordinatorState, workers: Workers, waiting: list[WaitingRequest], out: Outbox
) -> None:
    asked = {donor for donor, _ in state.evicting.values()}
    offers = {
        group: {pool: each for pool, each in pools.items() if each.offer and pool not in asked}
        for group, pools in workers.items()
    }
    if not any(offers.values()):
        return
    for request in sorted(waiting, key=lambda request: _since_us(state, request)):
        # One that asks for more itself is idle only for a moment.
        has_none = not state.members[request.pool].share
        donors = {
            pool: each.share
            for pool, each in _siblings(offers, request.pool).items()
            if has_none or not each.requests
        }
        if donors:
            donor = max(donors, key=donors.__getitem__)
            del offers[group_of(donor)][donor]
            state.claims_made += 1
            state.evicting[state.claims_made] = (donor, request.key)
            state.set_promised(request.key, True)
            out.append(m.Evict(donor, state.address, state.claims_made, 0, 1, request.pool))


def _is_better_off(donor: CapMember, recipient: CapMember) -> bool:
    waited_us = donor.waited_us if donor.requests else 0
    factor = 1.5 * donor.share / (donor.share - 1) if donor.share > 1 else _LAST_BACKEND_FACTOR
    return recipient.waited_us > waited_us * factor + PATIENCE_US


def _claim(
    state: CoordinatorState, workers: Workers, request: WaitingRequest, now_us: int, out: Outbox
) -> dict[str, YieldConditions]:
    """The best donor first."""
    recipient = state.members[request.pool]
    if recipient.coming:
        return {}
    until_us = None if recipient.share else _since_us(state, request) + PATIENCE_US
    if until_us is not None and now_us < until_us:
        state.wake_at(until_us, out)
        return {}
    donors = _siblings(workers, request.pool)
    if recipient.share:
        donors = {pool: each for pool, each in donors.items() if _is_better_off(each, recipient)}
    ranked = sorted(donors, key=lambda pool: (-donors[pool].share, donors[pool].gained_us))
    return dict.fromkeys(ranked, (0, 0, request.pool, until_us))


def yield_conditions(
    state: CoordinatorState,
    workers: Workers,
    waiting: list[WaitingRequest],
    now_us: int,
    out: Outbox,
) -> dict[str, YieldConditions]:
    """In each group, for the worker whose clients have waited longest."""

    def urgency(request: WaitingRequest) -> int:
        member = state.members[request.pool]
        return member.waited_us if member.share else now_us - _since_us(state, request)

    conditions: dict[str, YieldConditions] = {}
    before, state.moves_asked_us = state.moves_asked_us, {}
    for request in sorted(waiting, key=urgency, reverse=True) if workers else ():
        group = group_of(request.pool)
        if group in state.moves_asked_us or not (
            claim := _claim(state, workers, request, now_us, out)
        ):
            continue
        # The clock runs from the last move, whoever has been next since.
        last_move_us = max(member.gained_us for member in workers[group].values())
        since_us = max(before.get(group, now_us), last_move_us)
        state.moves_asked_us[group] = since_us
        if now_us < since_us + ASK_ALL_AFTER_US:
            state.wake_at(since_us + ASK_ALL_AFTER_US, out)
            claim = dict([next(iter(claim.items()))])
        conditions |= claim
    return conditions
