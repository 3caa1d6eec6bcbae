from pgbaton.actors.runtime.base.views import Durations, PoolView
from pgbaton.actors.runtime.stats import merging


def test_bucket_counts_of_different_lengths_add_up():
    total = merging.added(Durations(3, 30, (1, 2), (1,)), Durations(5, 70, (0, 1, 4), ()))
    assert total == Durations(8, 100, (1, 3, 4), (1,))


def test_a_departed_worker_leaves_its_counters_and_no_gauges():
    figures = dict.fromkeys(PoolView.__struct_fields__, 7)
    timed = dict.fromkeys(("queries", "transactions", "waits"), Durations(1, 10, (1,), (1,)))
    kept = merging.pool_counters(PoolView(**figures | timed))
    assert (kept.creates, kept.servers_idle, kept.fingerprints_listed) == (7, 0, 0)
    assert kept.queries == Durations(1, 10, (1,), ())
