import pytest
from msgspec.structs import replace

from pgbaton.actors.limits import group_of
from pgbaton.actors.runtime.process.registry import ActorRegistry
from pgbaton.actors.topology.planner import WorkerId, plan
from pgbaton.actors.topology.settings import Database, General, Settings, User
from tests.actors.harness import settings


def test_no_coordinator_without_a_cap():
    topology = plan(settings({"a": 5}, reserve_pool_size=2, min_guaranteed_pool_size=1))
    assert (topology.caps, topology.pools["db", "a"].caps) == ({}, ())


def test_caps_are_chained_user_then_database_then_server():
    caps = {"max_server_connections": 9, "max_db_connections": 8, "max_user_connections": 7}
    chain = plan(settings({"a": 5}, **caps)).pools["db", "a"].caps
    assert [share.cap.split("/")[1] for share in chain] == ["user", "database", "server"]


def test_floors_that_do_not_fit_shrink_in_proportion():
    users = {"a": {"pool_size": 9, "min_pool_size": 8}, "b": 9}
    pools = plan(settings(users, max_db_connections=6, min_guaranteed_pool_size=4)).pools
    assert [limits.caps[0].floor for limits in pools.values()] == [4, 2]


def test_the_nearest_override_wins_even_when_it_is_zero():
    config = settings({"a": 5, "b": {"pool_size": 5, "server_lifetime": 7}})
    config.pools["db"] = replace(
        config.pools["db"],
        server_lifetime=0,
        idle_timeout=2,
        scaling_warm_pool_ratio=0,
        scaling_fast_retries=4,
    )
    a, b = plan(config).pools.values()
    assert (a.lifetime_us, a.idle_timeout_us, a.warm_percent, a.fast_retries) == (0, 2000, 0, 4)
    assert b.lifetime_us == 7000


def entry(user="a", **keys):
    return Database(users=(User(username=user, password="", pool_size=1),), **keys)


@pytest.mark.parametrize(
    ("one", "other", "caps"),
    [
        ("h1", "h1:5432", 1),
        ("h1", "H1", 1),
        ("::1", "[0::1]:5432", 1),
        ("/run/pg", "/run/pg/", 1),
        ("h1,h2:5433", "h2:5433, h1:5432", 1),
        ("h1", "h1:5433", 2),
        ("/run/pg", "/run/PG", 2),
    ],
)
def test_a_server_has_one_cap_however_it_is_written(one, other, caps):
    pools = {"x": entry(server_host=one), "y": entry(server_host=other)}
    assert len(plan(Settings(general=General(max_server_connections=2), pools=pools)).caps) == caps


def test_names_with_an_at_sign_keep_their_pools_apart():
    pools = {"c": entry("a@b"), "b@c": entry("a"), "b%40c": entry("a")}
    registry = ActorRegistry({}, 1, worker_id=WorkerId("worker-0", 0, 2))
    registry.configure(Settings(pools=pools))
    assert len(registry.caps) == 2 * len(pools)  # A size and a gate each.
    assert len(set(map(group_of, registry.addresses.values()))) == len(pools)
