import pytest

from pgbaton.actors import messages as m
from tests.actors.harness import CAP, MS, SECOND, Stage

USERS = {"a": 20, "b": 20, "c": 20}
CYCLE = 30 * SECOND + 20 * MS


def capped(size, users=USERS, **keys):
    return Stage(users, max_db_connections=size, scaling_warm_pool_ratio=100, **keys)


def donors(stage):
    return [eviction.pool for eviction in stage.seen(m.Evicted)]


def test_free_permit_is_taken_before_the_reserve_or_an_eviction():
    stage = capped(2, reserve_pool_size=1, min_connection_lifetime=0)
    stage.warm(1)
    assert stage.ask("b").backend
    assert (stage[CAP].reserve_acquisitions, stage[CAP].evictions) == (0, 0)


def test_reserve_comes_before_eviction():
    stage = capped(2, reserve_pool_size=1, min_connection_lifetime=0)
    stage.warm(2)
    assert stage.ask("b").backend
    assert (stage[CAP].reserve_acquisitions, stage[CAP].evictions) == (1, 0)
    assert stage.ask("b").backend
    assert (stage[CAP].reserve_acquisitions, stage[CAP].evictions) == (1, 1)


def test_evicted_permit_moves_only_when_its_backend_is_gone():
    stage = capped(2, min_connection_lifetime=0)
    stage.warm(2)
    stage.held = m.CloseBackend
    session = stage.ask("b")
    assert (session.waiting, len(stage.pending)) == (True, 1)
    stage.resume()
    assert (session.backend, donors(stage)) == (1, ["a"])


@pytest.mark.parametrize("reserve", [0, 1])
def test_eviction_is_tried_even_with_no_time_to_wait(reserve):
    stage = capped(1, min_connection_lifetime=0, reserve_pool_timeout=0, reserve_pool_size=reserve)
    stage.warm(1 + reserve)
    stage.held = m.CloseBackend
    session = stage.ask("b")
    stage.resume_all()
    assert (session.backend, stage[CAP].exhaustions) == (1, 0)


def test_waiter_evicts_a_backend_when_it_goes_idle():
    stage = capped(1, min_connection_lifetime=0)
    holder, waiter = stage.ask(), stage.ask("b")
    stage.finish(holder)
    assert (waiter.backend, donors(stage)) == (1, ["a"])


def test_dropped_permit_is_taken_without_evicting():
    stage = capped(2)
    stage.warm(1)
    holder, waiter = stage.ask("c"), stage.ask("b")
    stage.finish(holder, reusable=False)
    assert (waiter.backend, donors(stage)) == (1, [])


def test_idle_backend_is_evicted_only_at_min_connection_lifetime():
    stage = capped(1, min_connection_lifetime=1000)
    stage.warm(1)
    waiter = stage.ask("b")
    stage.wait(SECOND - 1)
    assert waiter.waiting
    stage.wait(1)
    assert waiter.backend


def test_by_default_a_pool_with_no_backend_takes_a_young_one_after_the_short_wait():
    stage = capped(1)
    stage.warm(1)
    waiter = stage.ask("b")
    stage.wait(250 * MS - 1)
    assert waiter.waiting
    stage.wait(1)
    assert waiter.backend


@pytest.mark.parametrize(
    ("keys", "halfway_us"), [({}, 1500 * MS), ({"query_wait_timeout": 1000}, 500 * MS)]
)
def test_by_default_a_pool_with_backends_takes_young_ones_halfway_to_a_refusal(keys, halfway_us):
    stage = capped(9, **keys)
    stage.warm(8)
    stage.hold(1, "b")
    waiters = stage.crowd(8, "b")
    stage.wait(halfway_us - 1)
    assert not donors(stage)
    stage.wait(1)
    assert all(waiter.backend for waiter in waiters)


def test_with_no_time_to_wait_everyone_gets_a_backend_of_the_one_donor():
    stage = capped(2, reserve_pool_timeout=0)
    stage.warm(2)
    stage.held = m.Evict
    waiters = stage.ask("b"), stage.ask("c")
    stage.resume_all()
    assert all(waiter.backend for waiter in waiters)


@pytest.mark.parametrize("cap", ["max_db_connections", "max_server_connections"])
@pytest.mark.parametrize("is_idle", [True, False])
def test_a_lifetime_that_is_set_holds_and_is_named_if_it_is_the_cause(cap, is_idle):
    stage = Stage(USERS, min_connection_lifetime=30_000, **{cap: 1})
    stage.warm(1)
    stage.hold(0 if is_idle else 1)
    stage.ask("b")
    stage.wait(3 * SECOND)
    (refusal,) = stage.seen(m.RefuseRequest)
    assert ("min_connection_lifetime" in refusal.detail) == is_idle


def test_a_reload_that_drops_the_lifetime_frees_young_backends():
    stage = capped(1, min_connection_lifetime=30_000)
    stage.warm(1)
    waiter = stage.ask("b")
    stage.wait(SECOND)
    stage.configure(USERS, max_db_connections=1, scaling_warm_pool_ratio=100)
    assert waiter.backend


def test_reserve_freed_during_the_wait_is_used():
    stage = capped(1, reserve_pool_size=1)
    _, on_reserve = stage.hold(2)
    waiter = stage.ask("b")
    stage.finish(on_reserve, reusable=False)
    assert (waiter.backend, stage[CAP].reserve_acquisitions) == (1, 2)


@pytest.mark.parametrize(("reserve", "figures"), [(0, "max=2"), (1, "max=2, reserve=1/1")])
def test_exhaustion_names_the_cap_and_counts_each_client(reserve, figures):
    stage = capped(2, reserve_pool_size=reserve)
    stage.hold(2 + reserve)
    stage.crowd(3, "b")
    stage.wait(3 * SECOND - 1)
    assert not stage.seen(m.RefuseRequest)
    stage.wait(1)
    text = f"all server connections to database 'db' are in use ({figures}, user='b')"
    assert [(r.cause, r.detail) for r in stage.seen(m.RefuseRequest)] == [("exhausted", text)] * 3
    assert (stage[CAP].exhaustions, stage[CAP].requests) == (3, {})


def test_shorter_query_wait_timeout_ends_the_wait_first():
    stage = capped(1, query_wait_timeout=1000)
    _, waiter = stage.ask(), stage.ask("b")
    stage.wait(4 * SECOND)
    assert (stage.refusal(waiter), stage[CAP].exhaustions) == ("wait_timeout", 0)


def test_non_blocking_checkout_still_waits_for_the_cap():
    stage = capped(1, query_wait_timeout=0)
    _, waiter = stage.ask(), stage.ask("b")
    assert waiter.waiting
    stage.wait(3 * SECOND)
    assert stage.refusal(waiter) == "exhausted"


def test_clients_behind_the_gate_hold_no_permits():
    stage = capped(10)
    stage.held = m.OpenBackend
    stage.crowd(20)
    assert len(stage[CAP].permits) == 2


def test_waiting_at_a_full_cap_gives_up_the_gate():
    stage = capped(1)
    stage.hold(1)
    stage.crowd(5, "b")
    assert stage["b"].gate_is_open()


@pytest.mark.parametrize(
    ("slow_us", "donor"), [(100 * MS, "a"), (10 * MS + 500, "b")], ids=["p95", "spare"]
)
def test_slowest_pool_donates_and_spare_breaks_near_ties(slow_us, donor):
    stage = capped(5, min_connection_lifetime=0)
    stage.warm(2, "a", slow_us)
    stage.warm(3, "b", 10 * MS)
    stage.hold(1, "c")
    assert donors(stage) == [donor]


@pytest.mark.parametrize(
    ("own", "guaranteed"), [(2, 0), (0, 2), (2, 1)], ids=["own", "guaranteed", "larger"]
)
def test_eviction_stops_at_the_effective_minimum(own, guaranteed):
    users = {"a": {"pool_size": 9, "min_pool_size": own}, "b": 9}
    stage = capped(5, users, min_connection_lifetime=0, min_guaranteed_pool_size=guaranteed)
    stage.warm(5)
    stage.crowd(5, "b")
    stage.wait(SECOND)
    assert (stage["a"].open_count(), stage["b"].leased) == (2, 3)


@pytest.mark.parametrize(("before", "after"), [(0, 2), (2, 0)])
def test_reloaded_floor_applies_to_backends_already_open(before, after):
    keys = {"max_db_connections": 4, "min_connection_lifetime": 0, "scaling_warm_pool_ratio": 100}
    stage = Stage({"a": 9, "b": 9}, min_guaranteed_pool_size=before, **keys)
    stage.warm(4)
    stage.configure({"a": 9, "b": 9}, min_guaranteed_pool_size=after, **keys)
    stage.crowd(4, "b")
    assert stage["a"].open_count() == after


def test_starving_user_gets_the_next_backend_a_saturated_one_returns():
    stage = capped(3, min_guaranteed_pool_size=1)
    holder, *_ = stage.crowd(10)
    quiet = stage.ask("b")
    stage.finish(holder)
    assert (quiet.backend, stage.now_us) == (1, 0)


def test_two_saturated_pools_settle_on_equal_shares():
    stage = capped(6)
    sessions = stage.crowd(12) + stage.crowd(12, "b")
    for _ in range(200):
        stage.wait(10 * MS)
        for session in [session for session in sessions if session.backend]:
            stage.finish(session)
            stage.tell(m.BackendWanted(session.address))
    assert (stage["a"].leased, stage["b"].leased, stage[CAP].evictions) == (3, 3, 3)
    assert not stage.seen(m.RefuseRequest)


def test_freed_permit_goes_to_the_pool_with_the_lower_p99():
    stage = capped(1)
    for user, busy_us in (("b", 40 * MS), ("c", MS)):
        stage.warm(1, user, busy_us)
        stage.tell(m.Reconnect(user))
    holder, slow, fast = stage.ask(), stage.ask("b"), stage.ask("c")
    stage.finish(holder, reusable=False)
    assert (slow.waiting, fast.waiting) == (True, False)


def test_arbiter_prefers_the_starving_then_the_longer_queue():
    stage = capped(1, reserve_pool_size=2)
    stage.held = m.ReserveGranted | m.ReserveDenied
    asks = [("short", False, 1), ("long", False, 9), ("starving", True, 1)]
    stage.tell(*(m.ReserveRequest(f"reserve/{CAP}", name, 1, *need) for name, *need in asks))
    assert [grant.pool for grant in stage.seen(m.ReserveGranted)] == ["starving", "long"]


def test_reserve_backend_is_upgraded_in_place_when_main_has_room():
    stage = capped(1, reserve_pool_size=1)
    holder = stage.ask()
    stage.warm(1, "b")
    stage.finish(holder, reusable=False)
    stage.wait(CYCLE)
    assert (stage[CAP].reserve_used, stage[CAP].main_free, len(stage["b"].idle)) == (0, 0, 1)


def test_idle_reserve_backend_is_closed_after_min_connection_lifetime():
    stage = capped(1, reserve_pool_size=1, min_connection_lifetime=45_000)
    stage.hold(1)
    stage.warm(1, "b")
    stage.wait(CYCLE)
    assert stage.closed() == []
    stage.wait(CYCLE)
    assert (stage.closed(), stage[CAP].reserve_used) == ([("b", 1)], 0)


def test_pool_under_pressure_is_not_upgraded():
    stage = capped(1, {"a": 1, "b": 1}, reserve_pool_size=1)
    holder, _ = stage.ask(), stage.ask("b")
    stage.finish(holder, reusable=False)
    stage.wait(CYCLE)
    assert stage[CAP].reserve_used == 1


@pytest.mark.parametrize("age_us", [0, 31 * SECOND])
def test_idle_reuse_sends_the_coordinator_nothing(age_us):
    stage = capped(5)
    stage.warm(1, busy_us=MS)
    stage.wait(age_us)
    stage.log.clear()
    for _ in range(100):
        stage.warm(1, busy_us=MS)
    assert [message for message in stage.log if message.to == CAP] == []


def test_late_grant_is_passed_on():
    stage = capped(1)
    stage.held = m.PermitGranted
    gone, waiter = stage.ask(), stage.ask("b")
    stage.tell(m.ClientLeft(gone.address))
    stage.resume_all()
    assert (waiter.backend, stage["a"].creates) == (1, 0)


def test_declined_eviction_moves_to_the_next_donor():
    stage = capped(2, min_connection_lifetime=0)
    stage.warm(1, "a", 100 * MS)
    stage.warm(1, "b", MS)
    stage.hold(1, "a")
    assert (stage.ask("c").backend, donors(stage), stage[CAP].evictions) == (1, ["b"], 1)
