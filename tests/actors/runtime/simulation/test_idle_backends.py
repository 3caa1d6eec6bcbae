"""With default settings nobody is refused while a backend under the same cap is idle and spare."""

import pytest

from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.simulator import Simulator
from pgbaton.actors.topology.settings import Database, General, Settings, User
from tests.support.simulation.arrivals import Arrival, listed
from tests.support.simulation.cluster import SimulatedCluster

MS, SECOND = 1000, 1_000_000
every_cap = pytest.mark.parametrize("kind", ["user", "database", "server"])
one_worker_and_several = pytest.mark.parametrize("workers", [1, 3])


def sharing(kind, pools, cap, **keys):
    """The keys of that many pools under one cap, and their settings."""

    def users(*names):
        return tuple(User(username=name, password="", pool_size=10) for name in names)

    if kind == "database":
        names = [f"u{n}" for n in range(pools)]
        database = Database(users=users(*names), max_db_connections=cap, **keys)
        return [("db", name) for name in names], Settings(pools={"db": database})
    databases = {f"db{n}": Database(users=users("u"), **keys) for n in range(pools)}
    general = General(**{f"max_{kind}_connections": cap})
    return [(name, "u") for name in databases], Settings(general=general, pools=databases)


def served(settings, workers, requests):
    """How many of the (time, pool, hold) requests got a backend. Workers take them in turn."""
    arrivals = [Arrival(at, n, key, hold) for n, (at, key, hold) in enumerate(requests)]
    conditions = Conditions(coordinator_delay_us=(0, MS))
    end_us = max(arrival.at_us for arrival in arrivals) + 6 * SECOND
    if workers == 1:
        hosts = [Simulator(settings, 1, conditions, checked=False)]
        hosts[0].add(listed(arrivals))
        hosts[0].run(end_us)
    else:
        cluster = SimulatedCluster(settings, 1, conditions, workers=workers, checked=False)
        cluster.run(SECOND)
        for index, holder in enumerate(cluster.holders):
            own = arrivals[index::workers]
            cluster.add(holder, listed(each._replace(at_us=each.at_us + SECOND) for each in own))
        cluster.run(end_us)
        hosts = cluster.workers.values()
    return sum(len(totals.waits_us) for host in hosts for totals in host.pool_totals.values())


@every_cap
@one_worker_and_several
@pytest.mark.parametrize(
    ("pools", "cap", "guarantee", "gap_us"),
    [(3, 2, 0, SECOND), (60, 8, 0, 0), (60, 8, 0, 20 * MS), (24, 8, 2, 0)],
)
def test_more_pools_than_permits_are_all_served(kind, workers, pools, cap, guarantee, gap_us):
    keys, settings = sharing(kind, pools, cap, min_guaranteed_pool_size=guarantee)
    assert served(settings, workers, [(n * gap_us, key, MS) for n, key in enumerate(keys)]) == pools


@every_cap
@one_worker_and_several
@pytest.mark.parametrize(("guarantee", "refused"), [(0, 0), (2, 2)])
def test_long_transactions_take_what_is_idle_above_a_floor(kind, workers, guarantee, refused):
    (idle, busy), settings = sharing(kind, 2, 8, min_guaranteed_pool_size=guarantee)
    requests = [(0, idle, SECOND)] * 7 + [(2 * SECOND, busy, 60 * SECOND)] * 8
    assert served(settings, workers, requests) == len(requests) - refused
