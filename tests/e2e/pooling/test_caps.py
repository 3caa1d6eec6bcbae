"""Caps shared between pools. PostgreSQL enforces each test's ceiling, and a breach fails it."""

import asyncio

import pytest

from tests.support.tenants import timed, until
from tests.support.waiting import wait_until

NAP = "SELECT pg_sleep(0.02)"
SLEEPING = "wait_event = 'PgSleep'"


def release(holders):
    for client in holders.values():
        client.must("COMMIT")


def test_three_busy_users_share_a_cap_and_its_reserve_without_starving(tenants):
    database = tenants.pool(dict.fromkeys("abc", 15), max_db_connections=10, reserve_pool_size=2)
    tenants.start(12, {"db": database})
    release(tenants.hold(12, "a"))
    first, late = [("a", "db")] * 15, [("b", "db"), ("c", "db")] * 15

    async def scenario():
        async with tenants.busy(first, NAP):
            await until(lambda: tenants.backends(SLEEPING) == 12)
            async with tenants.busy(late, NAP) as served:
                await until(lambda: all(len(served[login]) >= 100 for login in late))
                # Once the shares are even, nobody takes a backend back.
                settled = tenants.observer.value("SELECT now()")
                await until(lambda: all(len(served[login]) >= 200 for login in late))
                assert tenants.backends(f"backend_start < '{settled}'") >= 9

    asyncio.run(scenario())


def test_guaranteed_user_is_served_within_a_second_beside_a_saturating_one(tenants):
    sizes = {"batch": 20, "fast": 5}
    tenants.start(6, {"db": tenants.pool(sizes, max_db_connections=6, min_guaranteed_pool_size=2)})

    async def first_query():
        async with tenants.crowd([("fast", "db")]) as (fast,):
            assert await fast.fetchval("SELECT 7") == 7

    async def scenario():
        async with tenants.busy([("batch", "db")] * 30, "SELECT pg_sleep(0.1)"):
            await until(lambda: tenants.backends(SLEEPING) == 6)
            assert await timed(first_query()) < 1

    asyncio.run(scenario())


def test_guarantees_beyond_the_cap_serve_everyone(tenants):
    database = tenants.pool(
        dict.fromkeys("abc", 5), max_db_connections=4, min_guaranteed_pool_size=4
    )
    tenants.start(4, {"db": database})
    logins = [(user, "db") for user in "abc"] * 4

    async def scenario():
        async with tenants.busy(logins, NAP) as served:
            await until(lambda: all(len(served[login]) >= 20 for login in logins))

    asyncio.run(scenario())
    assert "shrinks in proportion" in tenants.pooler.log


def test_exhaustion_names_the_cap_and_keeps_the_client(tenants):
    limits = {"max_db_connections": 4, "reserve_pool_size": 1, "reserve_pool_timeout": "200ms"}
    tenants.start(5, {"db": tenants.pool({"a": 9}, **limits)})
    holders = tenants.hold(5, "a")
    client = tenants.client("a")
    error = client.query("SELECT 1").error
    assert error["C"] == "53300"
    expected = "all server connections to database 'db' are in use (max=4, reserve=1/1, user='a')"
    assert expected in error["M"]
    release(holders)
    assert client.backend_pid() in holders


def test_eviction_takes_only_an_idle_backend(tenants):
    database = tenants.pool({"a": 3, "b": 3}, max_db_connections=3, min_connection_lifetime=0)
    tenants.start(3, {"db": database})
    holders = tenants.hold(3, "a")
    idle_pid, idle = holders.popitem()
    idle.must("COMMIT")
    tenants.hold(1, "b")
    assert tenants.backends(f"pid = {idle_pid}") == 0
    assert {client.backend_pid() for client in holders.values()} == set(holders)


def test_eviction_spares_a_guarantee(tenants):
    limits = {"min_connection_lifetime": 0, "reserve_pool_timeout": "500ms"}
    database = tenants.pool(
        {"a": 4, "b": 4}, max_db_connections=4, min_guaranteed_pool_size=2, **limits
    )
    tenants.start(4, {"db": database})
    holders = tenants.hold(4, "a")
    release(holders)
    tenants.hold(2, "b")
    assert tenants.client("b").query("SELECT 1").sqlstates == ["53300"]
    assert sum(tenants.backends(f"pid = {pid}") for pid in holders) == 2


def test_reserve_is_used_before_eviction_and_closed_afterwards(tenants):
    limits = {"max_db_connections": 4, "reserve_pool_size": 1, "min_connection_lifetime": 0}
    database = tenants.pool({"a": 4, "b": 1}, **limits)
    tenants.start(5, {"db": database}, retain_connections_time="100ms")
    release(tenants.hold(4, "a"))
    burst = tenants.hold(1, "b")
    assert tenants.backends() == 5
    release(burst)
    wait_until(lambda: tenants.backends() == 4)


@pytest.mark.parametrize(
    ("key", "subject"),
    [("max_user_connections", "of user 'a'"), ("max_server_connections", "to server '127.")],
)
def test_a_cap_spans_databases(tenants, key, subject):
    database = tenants.pool({"a": 3}, reserve_pool_timeout="500ms")
    tenants.start(3, {"x": database, "y": database}, **{key: 3})
    holders = tenants.hold(2, "a", "x")
    tenants.hold(1, "a", "y")
    assert subject in tenants.client("a", "x").query("SELECT 1").error["M"]
    release(holders)
    assert tenants.client("a", "x").backend_pid() in holders


def test_all_three_caps_together_do_not_deadlock(tenants):
    database = tenants.pool({"a": 4, "b": 4}, max_db_connections=3)
    pools = dict.fromkeys("xy", database)
    tenants.start(5, pools, max_user_connections=3, max_server_connections=5)
    logins = [(user, name) for user in "ab" for name in "xy"] * 3

    async def scenario():
        async with tenants.busy(logins, NAP) as served:
            await until(lambda: all(len(served[login]) >= 15 for login in logins))

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("key", "refused", "admitted"),
    [
        ("max_user_client_connections", ("a", "y"), ("b", "x")),
        ("max_db_client_connections", ("b", "x"), ("a", "y")),
    ],
)
def test_a_client_cap_refuses_only_its_own_until_one_leaves(tenants, key, refused, admitted):
    tenants.start(4, dict.fromkeys("xy", tenants.pool({"a": 1, "b": 1})), **{key: 2})
    leaver, _ = tenants.client("a", "x"), tenants.client("a", "x")
    error = tenants.log_in(*refused)[1].error
    assert error["C"] == "53300"
    assert key in error["M"]
    tenants.client(*admitted).must("SELECT 1")
    leaver.close()
    wait_until(lambda: not tenants.log_in(*refused)[1].sqlstates)


def test_two_hundred_databases_share_one_server(tenants):
    logins = [(f"user{n}", f"db{n}") for n in range(200)]
    pools = {name: tenants.pool({user: 2}, max_db_connections=2) for user, name in logins}
    for database in pools.values():
        database["reserve_pool_timeout"] = "15s"
    caps = {"max_user_connections": 2, "max_server_connections": 20}
    tenants.start(20, pools, query_wait_timeout="15s", connect_timeout="15s", **caps)

    async def visit(number, login):
        async with tenants.crowd([login] * 2) as pair:
            answers = await asyncio.gather(*(each.fetchval(f"SELECT {number}") for each in pair))
            assert answers == [number] * 2

    async def scenario():
        await asyncio.gather(*map(visit, range(200), logins))

    asyncio.run(scenario())


def test_two_workloads_with_every_database_cap_setting_start_cleanly(tenants):
    database = tenants.pool(
        {"web": 40, "reports": 60},
        max_db_connections=80,
        reserve_pool_size=16,
        reserve_pool_timeout="3s",
        min_guaranteed_pool_size=5,
        min_connection_lifetime="30s",
    )
    tenants.start(96, {"db": database})
    assert tenants.client("web").backend_pid() != tenants.client("reports").backend_pid()
    assert "pools.db" not in tenants.pooler.log
