import pytest

from pgbaton.actors import messages as m
from tests.actors.harness import MS, SECOND, Harness


def waits_before_connecting(busy_us=None, **keys):
    """Of a client that finds a warm pool busy, over many seeds."""
    waits = []
    for seed in range(60):
        harness = Harness({"a": 5}, seed=seed, **keys)
        if busy_us is not None:
            harness.warm(1, busy_us=busy_us)
        harness.hold(1)
        asked_us = harness.now_us
        harness.hold(1)
        waits.append(harness.now_us - asked_us)
    return min(waits), max(waits)


@pytest.mark.parametrize(("ratio", "at_once"), [(0, 1), (20, 8), (100, 40)])
def test_pool_grows_without_waiting_up_to_the_warm_threshold(ratio, at_once):
    harness = Harness({"a": 40}, scaling_warm_pool_ratio=ratio)
    assert sum(not session.waiting for session in harness.crowd(41)) == at_once


@pytest.mark.parametrize("retries", [0, 1, 10])
def test_fast_retries_are_that_many_turns_and_take_no_time(retries):
    harness = Harness({"a": 5}, scaling_fast_retries=retries)
    harness.crowd(2)
    harness.wait(0)
    assert len(harness.seen(m.Tick)) == retries


@pytest.mark.parametrize(("spin_over", "notified"), [(False, 0), (True, 1)])
def test_return_saves_a_connect_and_counts_once_the_spin_is_over(spin_over, notified):
    harness = Harness({"a": 5})
    holder, waiter = harness.crowd(2)
    if spin_over:
        harness.wait(MS)
    harness.finish(holder)
    harness.wait(SECOND)
    pool = harness["a"]
    assert (waiter.backend, pool.creates) == (1, 1)
    assert (pool.anticipation_served, pool.anticipation_timeouts) == (notified, 0)


def test_fixed_anticipation_is_spread_over_300_to_500_ms():
    shortest, longest = waits_before_connecting(scaling_adaptive_anticipation=False)
    assert 300 * MS <= shortest < 330 * MS
    assert 470 * MS < longest <= 500 * MS


def test_adaptive_anticipation_is_spread_around_twice_the_p99():
    shortest, longest = waits_before_connecting(busy_us=(1 << 15) - 1)
    assert 52 * MS <= shortest < 57 * MS
    assert 74 * MS < longest <= 79 * MS


def test_adaptive_anticipation_has_a_floor_a_default_and_a_ceiling():
    assert waits_before_connecting(busy_us=10) == (5 * MS, 5 * MS)
    assert waits_before_connecting() == (100 * MS, 100 * MS)
    assert waits_before_connecting(busy_us=2 * SECOND)[1] <= 500 * MS


@pytest.mark.parametrize(("timeout", "wait_us"), [(550, 50 * MS), (200, 0)])
def test_anticipation_leaves_half_a_second_to_connect(timeout, wait_us):
    assert waits_before_connecting(query_wait_timeout=timeout) == (wait_us, wait_us)


def test_anticipation_that_runs_out_counts_one_timeout_and_one_fallback():
    harness = Harness({"a": 5})
    harness.hold(2)
    harness.wait(SECOND)
    pool = harness["a"]
    assert (pool.creates, pool.anticipation_timeouts, pool.create_fallbacks) == (2, 1, 1)
    assert (pool.anticipation_served, pool.gate_waits) == (0, 0)


@pytest.mark.parametrize(
    ("keys", "slots"),
    [({}, 2), ({"scaling_max_parallel_creates": 3}, 3), ({"max_concurrent_creates": 1}, 1)],
)
def test_gate_bounds_simultaneous_logins(keys, slots):
    harness = Harness({"a": 40}, **keys)
    harness.held = m.OpenBackend
    sessions = harness.crowd(200)
    assert harness["a"].gate_waits == 40 - slots
    while harness.pending:
        assert len(harness.pending) == min(slots, 40 - harness["a"].leased)
        harness.resume()
    assert [session.backend for session in sessions[:41]] == [*range(1, 41), 0]


def test_waiter_at_the_gate_takes_a_returned_backend():
    harness = Harness({"a": 40})
    (holder,) = harness.hold(1)
    harness.held = m.OpenBackend
    harness.crowd(3)
    harness.finish(holder)
    harness.resume_all()
    assert (harness["a"].creates, len(harness["a"].waiters)) == (3, 0)


@pytest.mark.parametrize(("timed_out", "cause"), [(0, "connect_failed"), (1, "connect_timeout")])
def test_failed_login_fails_one_client_and_frees_its_slot(timed_out, cause):
    harness = Harness({"a": 40})
    harness.held = m.OpenBackend
    sessions = harness.crowd(3)
    harness.tell(m.OpenFailed("a", 1, timed_out, "no"))
    assert [harness.refusal(session) for session in sessions] == [cause, None, None]
    assert harness["a"].creates == 3


def test_clients_wait_out_an_absent_server_and_retries_are_spaced():
    harness = Harness({"a": 40})
    harness.held = m.OpenBackend
    (session,) = harness.crowd(1)
    harness.pending.clear()
    harness.tell(m.OpenFailed("a", 1, False, "refused", 100_000))
    harness.wait(99_000)
    assert (harness.refusal(session), harness.pending) == (None, [])
    harness.wait(30_000)
    harness.resume_all()
    assert session.backend == 2


def test_nobody_waits_for_a_retry_without_a_wait_timeout():
    harness = Harness({"a": 40}, query_wait_timeout=0)
    harness.held = m.OpenBackend
    (session,) = harness.crowd(1)
    harness.tell(m.OpenFailed("a", 1, False, "refused", 100_000))
    assert harness.refusal(session) == "connect_failed"


def take_turns(harness, sessions, turns, step_us=100):
    """Each session in turn gives its backend up and at once asks again."""
    for _ in range(turns):
        holder = next(each for each in sessions if each.backend)
        sessions.remove(holder)
        sessions.append(holder)
        harness.wait(step_us)
        harness.finish(holder)
        harness.tell(m.BackendWanted(holder.address))


def test_a_pool_whose_returns_serve_its_queue_sets_few_timers():
    harness = Harness({"a": 5})
    take_turns(harness, harness.crowd(3), 1000)
    assert harness["a"].creates == 1
    assert harness["a"].anticipation_served > 990
    assert len(harness.seen(m.Tick)) < 50


def test_a_waiter_falls_due_on_time_when_the_returns_stop():
    harness = Harness({"a": 5})
    sessions = harness.crowd(2)
    take_turns(harness, sessions, 1000)
    harness.wait(5 * MS - 1)
    assert harness["a"].creates == 1
    harness.wait(1)
    assert harness["a"].creates == 2


def test_a_long_queue_at_a_full_cap_sets_few_timers_and_grows_when_the_cap_does():
    harness = Harness({"a": 40}, max_db_connections=2)
    sessions = harness.crowd(30)
    take_turns(harness, sessions, 1000, MS)
    assert len(harness.seen(m.Tick)) < 100
    harness.configure({"a": 40}, max_db_connections=40)
    harness.wait(10 * MS)
    assert all(session.backend for session in sessions)
