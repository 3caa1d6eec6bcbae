"""The delayed reserve, in one process and among workers, on virtual time."""

import pytest

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.simulation.conditions import Conditions
from tests.actors.harness import MS, SECOND, Harness, settings
from tests.support.simulation.arrivals import Arrival, listed
from tests.support.simulation.cluster import SimulatedCluster

KEYS = {"overflow_pool_size": 2, "overflow_pool_timeout": 1000, "query_wait_timeout": 10_000}
POOL = ("db", "a")


def full(**keys):
    harness = Harness({"a": 2}, **KEYS | keys)
    return harness, harness.hold(2)


def test_each_client_opens_it_only_after_its_own_delay():
    harness, _ = full()
    first = harness.ask()
    harness.wait(400 * MS)
    second = harness.ask()
    harness.wait(600 * MS - 1)
    assert first.waiting
    harness.wait(1)
    assert first.backend and second.waiting
    harness.wait(400 * MS - 1)
    assert second.waiting
    harness.wait(1)
    assert second.backend
    assert [each.overflow for each in harness.seen(m.OpenBackend)] == [False, False, True, True]


def test_it_ends_at_its_size():
    harness, _ = full()
    crowd = harness.crowd(5)
    harness.wait(10 * SECOND)
    assert [harness.refusal(each) for each in crowd] == [None] * 2 + ["wait_timeout"] * 3
    assert harness["a"].open_count() == 4


def test_a_client_served_in_time_opens_nothing():
    harness, holders = full()
    harness.ask()
    harness.wait(SECOND - 1)
    harness.finish(holders[0])
    harness.wait(5 * SECOND)
    assert harness["a"].creates == 2


@pytest.mark.parametrize("keys", [{"overflow_pool_timeout": 0}, {"max_db_connections": 2}])
def test_it_stays_shut_without_a_delay_and_at_a_cap(keys):
    harness, _ = full(**keys)
    late = harness.ask()
    harness.wait(10 * SECOND)
    assert harness.refusal(late) and harness["a"].creates == 2


def test_a_pause_is_no_reason_to_overflow():
    harness, _ = full()
    harness.tell(m.SetPaused("a", True))
    late = harness.ask()
    harness.wait(3 * SECOND)
    assert late.waiting and harness["a"].creates == 2


def test_extra_backends_are_reused_and_close_after_a_spell_without_a_queue():
    harness, holders = full()
    extra = harness.hold(2)
    harness.finish(*extra)
    harness.wait(SECOND - 1)
    assert harness["a"].open_count() == 4
    again = harness.ask()
    assert again.backend
    harness.wait(1)
    assert harness["a"].open_count() == 3
    harness.finish(again, *holders)
    assert harness["a"].open_count() == 2


def test_a_reload_takes_it_away():
    harness, _ = full()
    extra = harness.hold(2)
    harness.configure({"a": 2})
    harness.finish(*extra)
    assert harness["a"].open_count() == 2


def test_a_user_overrides_its_size_and_the_wait():
    own = {"pool_size": 1, "overflow_pool_size": 0, "query_wait_timeout": 2000}
    harness = Harness({"a": own, "b": 1}, **KEYS)
    harness.hold(1), harness.hold(1, "b")
    refused, served = harness.ask(), harness.ask("b")
    harness.wait(2 * SECOND - 1)
    assert refused.waiting and served.backend
    harness.wait(1)
    assert harness.refusal(refused) == "wait_timeout"


@pytest.mark.parametrize("clients", [(7, 0, 0), (3, 2, 2), (2, 5, 0)])
def test_workers_share_one_overflow_exactly_and_give_it_back(clients):
    conditions = Conditions(coordinator_delay_us=(500, MS))
    cluster = SimulatedCluster(settings({"a": 2}, **KEYS), 1, conditions, workers=3)

    def backends_after(time_us):
        cluster.run(time_us)
        return sum(len(worker.servers.connections) for worker in cluster.workers.values())

    cluster.run(SECOND)
    holds_us = iter(range(3 * SECOND, 4 * SECOND, 30 * MS))  # No two end at the same moment.
    for holder, count in zip(cluster.holders, clients, strict=True):
        cluster.add(holder, listed([Arrival(0, n, POOL, next(holds_us)) for n in range(count)]))
    assert backends_after(990 * MS) == 2
    assert backends_after(200 * MS) == 4
    assert {backends_after(100 * MS) for _ in range(25)} == {4}
    assert backends_after(6 * SECOND) == 2
    pool_totals = [worker.pool_totals[POOL] for worker in cluster.workers.values()]
    assert sum(len(each.waits_us) for each in pool_totals) == 7
    assert sum(each.connects for each in pool_totals) == 4
