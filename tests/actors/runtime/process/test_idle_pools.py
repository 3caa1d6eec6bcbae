"""Pools that were started at run time go away again, with all that was kept for them."""

import asyncio
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import asyncpg
import msgspec
import pytest

from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.runtime.process.idle_pools import MAX_EMPTY_POOLS, unused_pools
from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.settings import Database, General, Settings
from pgbaton.actors.topology.steps import finish
from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.login import on_uvloop
from tests.support.pooler import PASSWORD, USER, pool

ENTRY = Database(default_pool_size=1)
MISSING = ConnectFailed("no such database", "3D000")


def disused(states, at_s, tunnelled=(), **keys):
    """`states` gives, by name such as `user@database`, what differs from an empty pool."""
    general = General(**{"autodb_idle_timeout": 60_000, "pool_idle_timeout": 0, **keys})
    pools = {}
    for name, state in states.items():
        state = {"client_count": 0, "last_left_us": 0, "last_failure": None, "backends": 0, **state}
        pool = SimpleNamespace(general=general, database=ENTRY, name=name, **state)
        pool.view, pool.settings = pool, resolve(general, name, ENTRY)
        pools[tuple(reversed(name.split("@")))] = pool
    settings = Settings(general=general, pools={"named": ENTRY, "*": ENTRY})
    busy = [pool for pool in pools.values() if pool.name in tunnelled]
    unused = finish(unused_pools(settings, pools.items(), busy, at_s * 1_000_000))
    return {pools[key].name for key in unused}


def test_an_automatic_database_goes_when_its_last_pool_has_been_unused_for_long():
    pools = {"a@auto": {"backends": 1}, "b@auto": {"last_left_us": 5_000_000}, "a@named": {}}
    assert disused(pools, 64) == set()
    assert disused(pools, 65) == {"a@auto", "b@auto"}
    assert disused(pools, 10**6, autodb_idle_timeout=0) == set()


def test_a_client_or_a_replication_connection_keeps_its_database():
    pools = {"a@one": {"client_count": 1}, "b@one": {}, "a@two": {}}
    assert disused(pools, 10**6, tunnelled=["a@two"]) == set()


def test_pool_idle_timeout_takes_only_pools_that_are_wholly_empty():
    pools = {"a@named": {}, "b@named": {"backends": 1}, "c@named": {"client_count": 1}}
    assert disused(pools, 9, pool_idle_timeout=10_000) == set()
    assert disused(pools, 10, pool_idle_timeout=10_000) == {"a@named"}


def test_a_database_that_the_server_lacks_is_kept_only_for_the_pause_after_a_failure():
    pools = {"a@auto": {"last_failure": MISSING}, "a@down": {"last_failure": ConnectFailed("")}}
    assert disused(pools, 14, server_login_retry=15_000) == set()
    assert disused(pools, 15, server_login_retry=15_000) == {"a@auto"}


def test_empty_automatic_pools_are_limited_whatever_the_timeouts():
    pools = {f"a@{n}": {"last_left_us": n * 1000} for n in range(MAX_EMPTY_POOLS + 2)}
    assert disused(pools, 10, autodb_idle_timeout=0) == {"a@0", "a@1"}


@asynccontextmanager
async def wildcard_daemon(postgres, **keys):
    general = {"port": free_port(), "max_user_connections": 5, "retain_connections_time": 10}
    entry = pool(postgres, users=[], server_database=None, default_pool_size=1, **keys)
    tree = {"general": general, "pools": {"*": entry}, "users": {USER: {"password": PASSWORD}}}
    daemon = Daemon(msgspec.convert(tree, Settings))
    await daemon.start()
    try:
        yield daemon
    finally:
        await daemon.stop()


def footprint(daemon):
    runtime, registry, login_service = daemon.runtime, daemon.runtime.registry, daemon.login_service
    finish(runtime.table.forget_empty_pools())
    kept = (
        runtime.system.actors,
        runtime.pools,
        runtime.table.routes,
        registry.caps,
        registry.caps_ever,
    )
    lookups = login_service.auth_queries._automatic
    return [len(each) for each in (*kept, login_service.client_caps.client_counts.own, lookups)]


@pytest.mark.parametrize("user", [USER, "stranger"])
@on_uvloop
async def test_made_up_names_leave_nothing_behind(postgres, user):
    lookup = {"query": "SELECT $1::text, NULL", "user": USER, "by_position": True}
    keys = {"max_db_connections": 1, "reserve_pool_size": 1, "auth_query": lookup}
    async with wildcard_daemon(postgres, **keys) as daemon:
        before = footprint(daemon)
        where = f"postgresql://{user}:{PASSWORD}@127.0.0.1:{daemon.settings.general.port}"
        for number in range(5):
            with suppress(asyncpg.PostgresError):
                await asyncpg.connect(f"{where}/made_up_{number}")
        assert daemon.runtime.table.pools_started["*"] == (5 if user == USER else 0)
        async with asyncio.timeout(15):
            while footprint(daemon) != before:
                await asyncio.sleep(0.01)
