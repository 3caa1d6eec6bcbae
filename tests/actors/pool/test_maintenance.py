import pytest

from pgbaton.actors import messages as m
from tests.actors.harness import CAP, MS, SECOND, Harness

CYCLE = 30 * SECOND + 20 * MS
WITH_MINIMUM = {"a": {"pool_size": 40, "min_pool_size": 5}}


def test_pool_is_filled_to_its_minimum_and_refilled_each_cycle():
    harness = Harness(WITH_MINIMUM)
    assert len(harness["a"].idle) == 5
    harness.tell(m.Reconnect("a"))
    harness.wait(CYCLE)
    assert (len(harness["a"].idle), harness["a"].creates) == (5, 10)


def test_replenish_defers_to_clients_at_the_gate():
    harness = Harness(WITH_MINIMUM, query_wait_timeout=60_000)
    harness.tell(m.Reconnect("a"))
    harness.held = m.OpenBackend
    harness.crowd(2)
    harness.wait(CYCLE)
    assert (len(harness.pending), harness["a"].replenish_deferred) == (2, 1)


def test_replenish_neither_waits_nor_evicts_nor_takes_the_reserve():
    harness = Harness(WITH_MINIMUM, max_db_connections=3, reserve_pool_size=2)
    harness.wait(2 * CYCLE)
    assert (harness["a"].creates, harness[CAP].requests, harness[CAP].reserve_used) == (3, {}, 0)


@pytest.mark.parametrize("key", ["server_lifetime", "idle_timeout"])
def test_expiry_is_spread_over_a_fifth_either_way(key):
    keys = {key: 100_000, "scaling_warm_pool_ratio": 100, "retain_connections_max": 0}
    harness = Harness({"a": 100}, retain_connections_time=1000, **keys)
    harness.warm(100)
    closed = []
    for seconds in (79, 90, 110, 121):
        harness.wait_until(seconds * SECOND)
        closed.append(len(harness.closed()))
    assert closed[0] == 0
    assert 10 < closed[1] < 40
    assert 60 < closed[2] < 90
    assert closed[3] == 100


def test_zero_turns_expiry_off():
    harness = Harness({"a": 1}, server_lifetime=0, idle_timeout=0)
    harness.warm(1)
    harness.wait(9000 * SECOND)
    assert harness.ask().backend == 1


@pytest.mark.parametrize(("clients", "closed"), [(1, [("a", 1)]), (2, [])])
def test_lifetime_is_not_enforced_on_a_saturated_pool(clients, closed):
    harness = Harness({"a": 1}, server_lifetime=1000)
    holder, *_ = harness.crowd(clients)
    harness.wait(2 * SECOND)
    harness.finish(holder)
    assert harness.closed() == closed


def test_cycle_closes_its_ration_oldest_first_over_all_pools():
    harness = Harness({"a": 20, "b": 20}, idle_timeout=1000)
    sessions = []
    for user in "baba":
        sessions += harness.hold(1, user)
        harness.wait(MS)
    harness.finish(*sessions)
    harness.wait(CYCLE)
    assert harness.closed() == [("b", 1), ("a", 1), ("b", 2)]
    harness.wait(CYCLE)
    assert harness.closed()[3:] == [("a", 2)]


def test_idle_timeout_keeps_the_minimum_without_wasting_the_ration():
    harness = Harness(WITH_MINIMUM | {"b": 20}, idle_timeout=1000)
    harness.warm(6, busy_us=MS)
    harness.warm(2, "b")
    harness.wait(CYCLE)
    assert (len(harness["a"].idle), len(harness["b"].idle)) == (5, 0)


def test_backend_lent_since_it_was_reported_is_not_closed():
    harness = Harness({"a": 1}, idle_timeout=1000)
    harness.warm(1)
    harness.held = m.CloseExpired
    harness.wait(CYCLE)
    harness.hold(1)
    harness.resume()
    assert harness.closed() == []


def nearly_expired(size=10, opened=1, **keys):
    """Backend 1 is the next to be lent, and at 95% of its lifetime."""
    keys = {"server_lifetime": 60_000, "server_idle_check_timeout": 0} | keys
    harness = Harness({"a": size}, scaling_warm_pool_ratio=100, query_wait_timeout=999_000, **keys)
    first, *others = harness.hold(opened)
    harness.wait_until(harness["a"].backends[1].expires_at_us * 951 // 1000)
    harness.finish(first)
    return harness, others


def test_no_replacement_before_95_percent():
    harness = Harness({"a": 10}, server_idle_check_timeout=0, idle_timeout=0)
    harness.warm(1)
    harness.wait_until(harness["a"].backends[1].expires_at_us * 949 // 1000)
    assert (harness.ask().backend, harness["a"].creates) == (1, 1)


def test_successor_is_opened_once_and_is_idle_when_the_old_backend_expires():
    harness, _ = nearly_expired()
    session = harness.ask()
    assert (session.backend, len(harness["a"].idle)) == (1, 1)
    harness.finish(session)
    harness.warm(1, busy_us=4 * SECOND)
    assert harness.closed() == [("a", 1)]
    assert (harness.ask().backend, harness["a"].creates, harness["a"].replaced) == (2, 2, 0)


def test_backend_that_nobody_asks_for_is_not_replaced():
    harness, _ = nearly_expired()
    harness.wait(2 * CYCLE)
    assert (harness.closed(), harness["a"].creates) == ([("a", 1)], 1)


@pytest.mark.parametrize(
    ("keys", "creates"),
    [
        ({"size": 1}, 1),
        ({"server_lifetime": 59_999}, 1),
        ({"max_db_connections": 2}, 1),
        ({"max_db_connections": 3}, 2),
    ],
)
def test_replacement_needs_no_pressure_a_long_lifetime_and_headroom(keys, creates):
    harness, _ = nearly_expired(**keys)
    assert (harness.ask().backend, harness["a"].creates) == (1, creates)


def all_nearly_expired(size, opened, **keys):
    harness = Harness({"a": size}, scaling_warm_pool_ratio=100, server_idle_check_timeout=0, **keys)
    sessions = harness.hold(opened)
    for backend in harness["a"].backends.values():
        backend.jitter_permille = 1000
        harness["a"].set_expiry(backend)
    harness.wait(1150 * SECOND)
    return harness, sessions


def lend_again(harness, sessions):
    for session in sessions:
        harness.finish(session)
        harness.tell(m.BackendWanted(session.address))


@pytest.mark.parametrize(("opened", "replacements"), [(4, 0), (5, 1)])
def test_no_replacement_while_a_quarter_of_the_pool_is_idle(opened, replacements):
    harness, sessions = all_nearly_expired(10, opened)
    harness.finish(sessions[0])
    lend_again(harness, sessions[1:2])
    assert harness["a"].creates - opened == replacements


def test_replacements_exceed_pool_size_by_three_at_most_and_only_for_a_while():
    harness, sessions = all_nearly_expired(40, 40)
    harness.finish(sessions.pop())
    lend_again(harness, sessions)
    assert len(harness["a"].backends) == 43
    harness.wait(60 * SECOND)
    harness.finish(*sessions)
    assert (len(harness["a"].backends), harness["a"].replaced) == (3, 0)


@pytest.mark.parametrize(("slots", "logins"), [(2, 2), (9, 3)])
def test_replacements_keep_to_the_gate_and_to_three_at_once(slots, logins):
    harness, sessions = all_nearly_expired(40, 10, scaling_max_parallel_creates=slots)
    harness.held = m.OpenBackend
    lend_again(harness, sessions)
    assert len(harness.pending) == logins


def test_refused_replacement_is_forgotten_and_not_asked_for_again():
    harness, _ = nearly_expired(max_db_connections=2)
    for _ in range(3):
        harness.warm(1)
    assert (len(harness.seen(m.PermitRefused)), harness["a"].replaced) == (1, 0)


def test_failed_replacement_returns_its_permit_and_fails_nobody():
    harness, _ = nearly_expired(max_db_connections=9)
    harness.held = m.OpenBackend
    harness.ask()
    harness.tell(m.OpenFailed("a", 2, False, "no"))
    assert (harness["a"].replaced, len(harness[CAP].permits)) == (0, 1)
    assert not harness["a"].backends[1].replaced
    assert not harness.seen(m.RefuseRequest)


def test_a_backend_closes_after_its_last_lease_and_the_minimum_is_made_up():
    harness = Harness({"a": {"pool_size": 1, "min_pool_size": 1}}, server_max_leases=2)
    harness.wait(1)
    lent = []
    for _ in range(4):
        (session,) = harness.hold(1)
        lent.append(session.backend)
        harness.finish(session)
    assert lent == [1, 1, 2, 2]
    assert [backend.number for backend in harness["a"].idle] == [3]


def test_a_reconnect_spares_the_named_backends_unless_they_are_outdated_already():
    harness = Harness({"a": 5})
    (outdated,) = harness.hold(1)
    harness.tell(m.Reconnect("a"))
    sessions = [outdated, *harness.hold(4)]
    old, spared_idle, idle, spared_busy, busy = (each.backend for each in sessions)
    harness.finish(*sessions[1:3])
    harness.tell(m.Reconnect("a", (old, spared_idle, spared_busy, 999)))
    harness.finish(outdated, *sessions[3:])
    assert harness.closed() == [("a", idle), ("a", old), ("a", busy)]
    assert {backend.number for backend in harness["a"].idle} == {spared_idle, spared_busy}
