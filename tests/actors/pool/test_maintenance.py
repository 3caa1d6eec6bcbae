import pytest

from pgbaton.actors import messages as m
from tests.actors.harness import CAP, MS, SECOND, Stage

CYCLE = 30 * SECOND + 20 * MS
WITH_MINIMUM = {"a": {"pool_size": 40, "min_pool_size": 5}}


def test_pool_is_filled_to_its_minimum_and_refilled_each_cycle():
    stage = Stage(WITH_MINIMUM)
    assert len(stage["a"].idle) == 5
    stage.tell(m.Reconnect("a"))
    stage.wait(CYCLE)
    assert (len(stage["a"].idle), stage["a"].creates) == (5, 10)


def test_replenish_defers_to_clients_at_the_gate():
    stage = Stage(WITH_MINIMUM, query_wait_timeout=60_000)
    stage.tell(m.Reconnect("a"))
    stage.held = m.OpenBackend
    stage.crowd(2)
    stage.wait(CYCLE)
    assert (len(stage.pending), stage["a"].replenish_deferred) == (2, 1)


def test_replenish_neither_waits_nor_evicts_nor_takes_the_reserve():
    stage = Stage(WITH_MINIMUM, max_db_connections=3, reserve_pool_size=2)
    stage.wait(2 * CYCLE)
    assert (stage["a"].creates, stage[CAP].requests, stage[CAP].reserve_used) == (3, {}, 0)


@pytest.mark.parametrize("key", ["server_lifetime", "idle_timeout"])
def test_expiry_is_spread_over_a_fifth_either_way(key):
    keys = {key: 100_000, "scaling_warm_pool_ratio": 100, "retain_connections_max": 0}
    stage = Stage({"a": 100}, retain_connections_time=1000, **keys)
    stage.warm(100)
    closed = []
    for seconds in (79, 90, 110, 121):
        stage.wait_until(seconds * SECOND)
        closed.append(len(stage.closed()))
    assert closed[0] == 0
    assert 10 < closed[1] < 40
    assert 60 < closed[2] < 90
    assert closed[3] == 100


def test_zero_turns_expiry_off():
    stage = Stage({"a": 1}, server_lifetime=0, idle_timeout=0)
    stage.warm(1)
    stage.wait(9000 * SECOND)
    assert stage.ask().backend == 1


@pytest.mark.parametrize(("clients", "closed"), [(1, [("a", 1)]), (2, [])])
def test_lifetime_is_not_enforced_on_a_saturated_pool(clients, closed):
    stage = Stage({"a": 1}, server_lifetime=1000)
    holder, *_ = stage.crowd(clients)
    stage.wait(2 * SECOND)
    stage.finish(holder)
    assert stage.closed() == closed


def test_cycle_closes_its_ration_oldest_first_over_all_pools():
    stage = Stage({"a": 20, "b": 20}, idle_timeout=1000)
    sessions = []
    for user in "baba":
        sessions += stage.hold(1, user)
        stage.wait(MS)
    stage.finish(*sessions)
    stage.wait(CYCLE)
    assert stage.closed() == [("b", 1), ("a", 1), ("b", 2)]
    stage.wait(CYCLE)
    assert stage.closed()[3:] == [("a", 2)]


def test_idle_timeout_keeps_the_minimum_without_wasting_the_ration():
    stage = Stage(WITH_MINIMUM | {"b": 20}, idle_timeout=1000)
    stage.warm(6, busy_us=MS)
    stage.warm(2, "b")
    stage.wait(CYCLE)
    assert (len(stage["a"].idle), len(stage["b"].idle)) == (5, 0)


def test_backend_lent_since_it_was_reported_is_not_closed():
    stage = Stage({"a": 1}, idle_timeout=1000)
    stage.warm(1)
    stage.held = m.CloseExpired
    stage.wait(CYCLE)
    stage.hold(1)
    stage.resume()
    assert stage.closed() == []


def nearly_expired(size=10, opened=1, **keys):
    """Backend 1 is the next to be lent, and at 95% of its lifetime."""
    keys = {"server_lifetime": 60_000, "server_idle_check_timeout": 0} | keys
    stage = Stage({"a": size}, scaling_warm_pool_ratio=100, query_wait_timeout=999_000, **keys)
    first, *others = stage.hold(opened)
    stage.wait_until(stage["a"].backends[1].expires_at_us * 951 // 1000)
    stage.finish(first)
    return stage, others


def test_no_replacement_before_95_percent():
    stage = Stage({"a": 10}, server_idle_check_timeout=0, idle_timeout=0)
    stage.warm(1)
    stage.wait_until(stage["a"].backends[1].expires_at_us * 949 // 1000)
    assert (stage.ask().backend, stage["a"].creates) == (1, 1)


def test_successor_is_opened_once_and_is_idle_when_the_old_backend_expires():
    stage, _ = nearly_expired()
    session = stage.ask()
    assert (session.backend, len(stage["a"].idle)) == (1, 1)
    stage.finish(session)
    stage.warm(1, busy_us=4 * SECOND)
    assert stage.closed() == [("a", 1)]
    assert (stage.ask().backend, stage["a"].creates, stage["a"].replaced) == (2, 2, 0)


def test_backend_that_nobody_asks_for_is_not_replaced():
    stage, _ = nearly_expired()
    stage.wait(2 * CYCLE)
    assert (stage.closed(), stage["a"].creates) == ([("a", 1)], 1)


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
    stage, _ = nearly_expired(**keys)
    assert (stage.ask().backend, stage["a"].creates) == (1, creates)


def all_nearly_expired(size, opened, **keys):
    stage = Stage({"a": size}, scaling_warm_pool_ratio=100, server_idle_check_timeout=0, **keys)
    sessions = stage.hold(opened)
    for backend in stage["a"].backends.values():
        backend.jitter_permille = 1000
        stage["a"].set_expiry(backend)
    stage.wait(1150 * SECOND)
    return stage, sessions


def lend_again(stage, sessions):
    for session in sessions:
        stage.finish(session)
        stage.tell(m.BackendWanted(session.address))


@pytest.mark.parametrize(("opened", "replacements"), [(4, 0), (5, 1)])
def test_no_replacement_while_a_quarter_of_the_pool_is_idle(opened, replacements):
    stage, sessions = all_nearly_expired(10, opened)
    stage.finish(sessions[0])
    lend_again(stage, sessions[1:2])
    assert stage["a"].creates - opened == replacements


def test_replacements_exceed_pool_size_by_three_at_most_and_only_for_a_while():
    stage, sessions = all_nearly_expired(40, 40)
    stage.finish(sessions.pop())
    lend_again(stage, sessions)
    assert len(stage["a"].backends) == 43
    stage.wait(60 * SECOND)
    stage.finish(*sessions)
    assert (len(stage["a"].backends), stage["a"].replaced) == (3, 0)


@pytest.mark.parametrize(("slots", "logins"), [(2, 2), (9, 3)])
def test_replacements_keep_to_the_gate_and_to_three_at_once(slots, logins):
    stage, sessions = all_nearly_expired(40, 10, scaling_max_parallel_creates=slots)
    stage.held = m.OpenBackend
    lend_again(stage, sessions)
    assert len(stage.pending) == logins


def test_refused_replacement_is_forgotten_and_not_asked_for_again():
    stage, _ = nearly_expired(max_db_connections=2)
    for _ in range(3):
        stage.warm(1)
    assert (len(stage.seen(m.PermitRefused)), stage["a"].replaced) == (1, 0)


def test_failed_replacement_returns_its_permit_and_fails_nobody():
    stage, _ = nearly_expired(max_db_connections=9)
    stage.held = m.OpenBackend
    stage.ask()
    stage.tell(m.OpenFailed("a", 2, False, "no"))
    assert (stage["a"].replaced, len(stage[CAP].permits)) == (0, 1)
    assert not stage["a"].backends[1].replaced
    assert not stage.seen(m.RefuseRequest)


def test_a_backend_closes_after_its_last_lease_and_the_minimum_is_made_up():
    stage = Stage({"a": {"pool_size": 1, "min_pool_size": 1}}, server_max_leases=2)
    stage.wait(1)
    lent = []
    for _ in range(4):
        (session,) = stage.hold(1)
        lent.append(session.backend)
        stage.finish(session)
    assert lent == [1, 1, 2, 2]
    assert [backend.number for backend in stage["a"].idle] == [3]


def test_a_reconnect_spares_the_named_backends_unless_they_are_outdated_already():
    stage = Stage({"a": 5})
    (outdated,) = stage.hold(1)
    stage.tell(m.Reconnect("a"))
    sessions = [outdated, *stage.hold(4)]
    old, spared_idle, idle, spared_busy, busy = (each.backend for each in sessions)
    stage.finish(*sessions[1:3])
    stage.tell(m.Reconnect("a", (old, spared_idle, spared_busy, 999)))
    stage.finish(outdated, *sessions[3:])
    assert stage.closed() == [("a", idle), ("a", old), ("a", busy)]
    assert {backend.number for backend in stage["a"].idle} == {spared_idle, spared_busy}
