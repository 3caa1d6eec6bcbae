"""The delayed reserve, in one process and among workers, on virtual time."""

import pytest

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.simulation.cluster import Fleet
from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.demand import Arrival, listed
from tests.actors.harness import MS, SECOND, Stage, settings

KEYS = {"overflow_pool_size": 2, "overflow_pool_timeout": 1000, "query_wait_timeout": 10_000}
POOL = ("db", "a")


def full(**keys):
    stage = Stage({"a": 2}, **KEYS | keys)
    return stage, stage.hold(2)


def test_each_client_opens_it_only_after_its_own_delay():
    stage, _ = full()
    first = stage.ask()
    stage.wait(400 * MS)
    second = stage.ask()
    stage.wait(600 * MS - 1)
    assert first.waiting
    stage.wait(1)
    assert first.backend and second.waiting
    stage.wait(400 * MS - 1)
    assert second.waiting
    stage.wait(1)
    assert second.backend
    assert [each.overflow for each in stage.seen(m.OpenBackend)] == [False, False, True, True]


def test_it_ends_at_its_size():
    stage, _ = full()
    crowd = stage.crowd(5)
    stage.wait(10 * SECOND)
    assert [stage.refusal(each) for each in crowd] == [None] * 2 + ["wait_timeout"] * 3
    assert stage["a"].open_count() == 4


def test_a_client_served_in_time_opens_nothing():
    stage, holders = full()
    stage.ask()
    stage.wait(SECOND - 1)
    stage.finish(holders[0])
    stage.wait(5 * SECOND)
    assert stage["a"].creates == 2


@pytest.mark.parametrize("keys", [{"overflow_pool_timeout": 0}, {"max_db_connections": 2}])
def test_it_stays_shut_without_a_delay_and_at_a_cap(keys):
    stage, _ = full(**keys)
    late = stage.ask()
    stage.wait(10 * SECOND)
    assert stage.refusal(late) and stage["a"].creates == 2


def test_a_pause_is_no_reason_to_overflow():
    stage, _ = full()
    stage.tell(m.SetPaused("a", True))
    late = stage.ask()
    stage.wait(3 * SECOND)
    assert late.waiting and stage["a"].creates == 2


def test_extra_backends_are_reused_and_close_after_a_spell_without_a_queue():
    stage, holders = full()
    extra = stage.hold(2)
    stage.finish(*extra)
    stage.wait(SECOND - 1)
    assert stage["a"].open_count() == 4
    again = stage.ask()
    assert again.backend
    stage.wait(1)
    assert stage["a"].open_count() == 3
    stage.finish(again, *holders)
    assert stage["a"].open_count() == 2


def test_a_reload_takes_it_away():
    stage, _ = full()
    extra = stage.hold(2)
    stage.configure({"a": 2})
    stage.finish(*extra)
    assert stage["a"].open_count() == 2


def test_a_user_overrides_its_size_and_the_wait():
    own = {"pool_size": 1, "overflow_pool_size": 0, "query_wait_timeout": 2000}
    stage = Stage({"a": own, "b": 1}, **KEYS)
    stage.hold(1), stage.hold(1, "b")
    refused, served = stage.ask(), stage.ask("b")
    stage.wait(2 * SECOND - 1)
    assert refused.waiting and served.backend
    stage.wait(1)
    assert stage.refusal(refused) == "wait_timeout"


@pytest.mark.parametrize("clients", [(7, 0, 0), (3, 2, 2), (2, 5, 0)])
def test_workers_share_one_overflow_exactly_and_give_it_back(clients):
    conditions = Conditions(coordinator_delay_us=(500, MS))
    fleet = Fleet(settings({"a": 2}, **KEYS), 1, conditions, workers=3)

    def backends_after(time_us):
        fleet.run(time_us)
        return sum(len(worker.servers.connections) for worker in fleet.workers.values())

    fleet.run(SECOND)
    holds_us = iter(range(3 * SECOND, 4 * SECOND, 30 * MS))  # No two end at the same moment.
    for holder, count in zip(fleet.holders, clients, strict=True):
        fleet.add(holder, listed([Arrival(0, n, POOL, next(holds_us)) for n in range(count)]))
    assert backends_after(990 * MS) == 2
    assert backends_after(200 * MS) == 4
    assert {backends_after(100 * MS) for _ in range(25)} == {4}
    assert backends_after(6 * SECOND) == 2
    tallies = [worker.tallies[POOL] for worker in fleet.workers.values()]
    assert sum(len(each.waits_us) for each in tallies) == 7
    assert sum(each.connects for each in tallies) == 4
