import pytest

from pgbaton.actors import messages as m
from tests.actors.harness import CAP, MS, SECOND, Harness

USERS = {"a": 20, "b": 20, "c": 20}
CYCLE = 30 * SECOND + 20 * MS


def capped(size, users=USERS, **keys):
    return Harness(users, max_db_connections=size, scaling_warm_pool_ratio=100, **keys)


def donors(harness):
    return [eviction.pool for eviction in harness.seen(m.Evicted)]


def test_free_permit_is_taken_before_the_reserve_or_an_eviction():
    harness = capped(2, reserve_pool_size=1, min_connection_lifetime=0)
    harness.warm(1)
    assert harness.ask("b").backend
    assert (harness[CAP].reserve_acquisitions, harness[CAP].evictions) == (0, 0)


def test_reserve_comes_before_eviction():
    harness = capped(2, reserve_pool_size=1, min_connection_lifetime=0)
    harness.warm(2)
    assert harness.ask("b").backend
    assert (harness[CAP].reserve_acquisitions, harness[CAP].evictions) == (1, 0)
    assert harness.ask("b").backend
    assert (harness[CAP].reserve_acquisitions, harness[CAP].evictions) == (1, 1)


def test_evicted_permit_moves_only_when_its_backend_is_gone():
    harness = capped(2, min_connection_lifetime=0)
    harness.warm(2)
    harness.held = m.CloseBackend
    session = harness.ask("b")
    assert (session.waiting, len(harness.pending)) == (True, 1)
    harness.resume()
    assert (session.backend, donors(harness)) == (1, ["a"])


@pytest.mark.parametrize("reserve", [0, 1])
def test_eviction_is_tried_even_with_no_time_to_wait(reserve):
    harness = capped(
        1, min_connection_lifetime=0, reserve_pool_timeout=0, reserve_pool_size=reserve
    )
    harness.warm(1 + reserve)
    harness.held = m.CloseBackend
    session = harness.ask("b")
    harness.resume_all()
    assert (session.backend, harness[CAP].exhaustions) == (1, 0)


def test_waiter_evicts_a_backend_when_it_goes_idle():
    harness = capped(1, min_connection_lifetime=0)
    holder, waiter = harness.ask(), harness.ask("b")
    harness.finish(holder)
    assert (waiter.backend, donors(harness)) == (1, ["a"])


def test_dropped_permit_is_taken_without_evicting():
    harness = capped(2)
    harness.warm(1)
    holder, waiter = harness.ask("c"), harness.ask("b")
    harness.finish(holder, reusable=False)
    assert (waiter.backend, donors(harness)) == (1, [])


def test_idle_backend_is_evicted_only_at_min_connection_lifetime():
    harness = capped(1, min_connection_lifetime=1000)
    harness.warm(1)
    waiter = harness.ask("b")
    harness.wait(SECOND - 1)
    assert waiter.waiting
    harness.wait(1)
    assert waiter.backend


def test_by_default_a_pool_with_no_backend_takes_a_young_one_after_the_short_wait():
    harness = capped(1)
    harness.warm(1)
    waiter = harness.ask("b")
    harness.wait(250 * MS - 1)
    assert waiter.waiting
    harness.wait(1)
    assert waiter.backend


@pytest.mark.parametrize(
    ("keys", "halfway_us"), [({}, 1500 * MS), ({"query_wait_timeout": 1000}, 500 * MS)]
)
def test_by_default_a_pool_with_backends_takes_young_ones_halfway_to_a_refusal(keys, halfway_us):
    harness = capped(9, **keys)
    harness.warm(8)
    harness.hold(1, "b")
    waiters = harness.crowd(8, "b")
    harness.wait(halfway_us - 1)
    assert not donors(harness)
    harness.wait(1)
    assert all(waiter.backend for waiter in waiters)


def test_with_no_time_to_wait_everyone_gets_a_backend_of_the_one_donor():
    harness = capped(2, reserve_pool_timeout=0)
    harness.warm(2)
    harness.held = m.Evict
    waiters = harness.ask("b"), harness.ask("c")
    harness.resume_all()
    assert all(waiter.backend for waiter in waiters)


@pytest.mark.parametrize("cap", ["max_db_connections", "max_server_connections"])
@pytest.mark.parametrize("is_idle", [True, False])
def test_a_lifetime_that_is_set_holds_and_is_named_if_it_is_the_cause(cap, is_idle):
    harness = Harness(USERS, min_connection_lifetime=30_000, **{cap: 1})
    harness.warm(1)
    harness.hold(0 if is_idle else 1)
    harness.ask("b")
    harness.wait(3 * SECOND)
    (refusal,) = harness.seen(m.RefuseRequest)
    assert ("min_connection_lifetime" in refusal.detail) == is_idle


def test_a_reload_that_drops_the_lifetime_frees_young_backends():
    harness = capped(1, min_connection_lifetime=30_000)
    harness.warm(1)
    waiter = harness.ask("b")
    harness.wait(SECOND)
    harness.configure(USERS, max_db_connections=1, scaling_warm_pool_ratio=100)
    assert waiter.backend


def test_reserve_freed_during_the_wait_is_used():
    harness = capped(1, reserve_pool_size=1)
    _, on_reserve = harness.hold(2)
    waiter = harness.ask("b")
    harness.finish(on_reserve, reusable=False)
    assert (waiter.backend, harness[CAP].reserve_acquisitions) == (1, 2)


@pytest.mark.parametrize(("reserve", "figures"), [(0, "max=2"), (1, "max=2, reserve=1/1")])
def test_exhaustion_names_the_cap_and_counts_each_client(reserve, figures):
    harness = capped(2, reserve_pool_size=reserve)
    harness.hold(2 + reserve)
    harness.crowd(3, "b")
    harness.wait(3 * SECOND - 1)
    assert not harness.seen(m.RefuseRequest)
    harness.wait(1)
    text = f"all server connections to database 'db' are in use ({figures}, user='b')"
    assert [(r.cause, r.detail) for r in harness.seen(m.RefuseRequest)] == [("exhausted", text)] * 3
    assert (harness[CAP].exhaustions, harness[CAP].requests) == (3, {})


def test_shorter_query_wait_timeout_ends_the_wait_first():
    harness = capped(1, query_wait_timeout=1000)
    _, waiter = harness.ask(), harness.ask("b")
    harness.wait(4 * SECOND)
    assert (harness.refusal(waiter), harness[CAP].exhaustions) == ("wait_timeout", 0)


def test_non_blocking_checkout_still_waits_for_the_cap():
    harness = capped(1, query_wait_timeout=0)
    _, waiter = harness.ask(), harness.ask("b")
    assert waiter.waiting
    harness.wait(3 * SECOND)
    assert harness.refusal(waiter) == "exhausted"


def test_clients_behind_the_gate_hold_no_permits():
    harness = capped(10)
    harness.held = m.OpenBackend
    harness.crowd(20)
    assert len(harness[CAP].permits) == 2


def test_waiting_at_a_full_cap_gives_up_the_gate():
    harness = capped(1)
    harness.hold(1)
    harness.crowd(5, "b")
    assert harness["b"].gate_is_open()


@pytest.mark.parametrize(
    ("slow_us", "donor"), [(100 * MS, "a"), (10 * MS + 500, "b")], ids=["p95", "spare"]
)
def test_slowest_pool_donates_and_spare_breaks_near_ties(slow_us, donor):
    harness = capped(5, min_connection_lifetime=0)
    harness.warm(2, "a", slow_us)
    harness.warm(3, "b", 10 * MS)
    harness.hold(1, "c")
    assert donors(harness) == [donor]


@pytest.mark.parametrize(
    ("own", "guaranteed"), [(2, 0), (0, 2), (2, 1)], ids=["own", "guaranteed", "larger"]
)
def test_eviction_stops_at_the_effective_minimum(own, guaranteed):
    users = {"a": {"pool_size": 9, "min_pool_size": own}, "b": 9}
    harness = capped(5, users, min_connection_lifetime=0, min_guaranteed_pool_size=guaranteed)
    harness.warm(5)
    harness.crowd(5, "b")
    harness.wait(SECOND)
    assert (harness["a"].open_count(), harness["b"].leased) == (2, 3)


@pytest.mark.parametrize(("before", "after"), [(0, 2), (2, 0)])
def test_reloaded_floor_applies_to_backends_already_open(before, after):
    keys = {"max_db_connections": 4, "min_connection_lifetime": 0, "scaling_warm_pool_ratio": 100}
    harness = Harness({"a": 9, "b": 9}, min_guaranteed_pool_size=before, **keys)
    harness.warm(4)
    harness.configure({"a": 9, "b": 9}, min_guaranteed_pool_size=after, **keys)
    harness.crowd(4, "b")
    assert harness["a"].open_count() == after


def test_starving_user_gets_the_next_backend_a_saturated_one_returns():
    harness = capped(3, min_guaranteed_pool_size=1)
    holder, *_ = harness.crowd(10)
    quiet = harness.ask("b")
    harness.finish(holder)
    assert (quiet.backend, harness.now_us) == (1, 0)


def test_two_saturated_pools_settle_on_equal_shares():
    harness = capped(6)
    sessions = harness.crowd(12) + harness.crowd(12, "b")
    for _ in range(200):
        harness.wait(10 * MS)
        for session in [session for session in sessions if session.backend]:
            harness.finish(session)
            harness.tell(m.BackendWanted(session.address))
    assert (harness["a"].leased, harness["b"].leased, harness[CAP].evictions) == (3, 3, 3)
    assert not harness.seen(m.RefuseRequest)


def test_freed_permit_goes_to_the_pool_with_the_lower_p99():
    harness = capped(1)
    for user, busy_us in (("b", 40 * MS), ("c", MS)):
        harness.warm(1, user, busy_us)
        harness.tell(m.Reconnect(user))
    holder, slow, fast = harness.ask(), harness.ask("b"), harness.ask("c")
    harness.finish(holder, reusable=False)
    assert (slow.waiting, fast.waiting) == (True, False)


def test_arbiter_prefers_the_starving_then_the_longer_queue():
    harness = capped(1, reserve_pool_size=2)
    harness.held = m.ReserveGranted | m.ReserveDenied
    asks = [("short", False, 1), ("long", False, 9), ("starving", True, 1)]
    harness.tell(*(m.ReserveRequest(f"reserve/{CAP}", name, 1, *need) for name, *need in asks))
    assert [grant.pool for grant in harness.seen(m.ReserveGranted)] == ["starving", "long"]


def test_reserve_backend_is_upgraded_in_place_when_main_has_room():
    harness = capped(1, reserve_pool_size=1)
    holder = harness.ask()
    harness.warm(1, "b")
    harness.finish(holder, reusable=False)
    harness.wait(CYCLE)
    assert (harness[CAP].reserve_used, harness[CAP].main_free, len(harness["b"].idle)) == (0, 0, 1)


def test_idle_reserve_backend_is_closed_after_min_connection_lifetime():
    harness = capped(1, reserve_pool_size=1, min_connection_lifetime=45_000)
    harness.hold(1)
    harness.warm(1, "b")
    harness.wait(CYCLE)
    assert harness.closed() == []
    harness.wait(CYCLE)
    assert (harness.closed(), harness[CAP].reserve_used) == ([("b", 1)], 0)


def test_pool_under_pressure_is_not_upgraded():
    harness = capped(1, {"a": 1, "b": 1}, reserve_pool_size=1)
    holder, _ = harness.ask(), harness.ask("b")
    harness.finish(holder, reusable=False)
    harness.wait(CYCLE)
    assert harness[CAP].reserve_used == 1


@pytest.mark.parametrize("age_us", [0, 31 * SECOND])
def test_idle_reuse_sends_the_coordinator_nothing(age_us):
    harness = capped(5)
    harness.warm(1, busy_us=MS)
    harness.wait(age_us)
    harness.log.clear()
    for _ in range(100):
        harness.warm(1, busy_us=MS)
    assert [message for message in harness.log if message.to == CAP] == []


def test_late_grant_is_passed_on():
    harness = capped(1)
    harness.held = m.PermitGranted
    gone, waiter = harness.ask(), harness.ask("b")
    harness.tell(m.ClientLeft(gone.address))
    harness.resume_all()
    assert (waiter.backend, harness["a"].creates) == (1, 0)


def test_declined_eviction_moves_to_the_next_donor():
    harness = capped(2, min_connection_lifetime=0)
    harness.warm(1, "a", 100 * MS)
    harness.warm(1, "b", MS)
    harness.hold(1, "a")
    assert (harness.ask("c").backend, donors(harness), harness[CAP].evictions) == (1, ["b"], 1)
