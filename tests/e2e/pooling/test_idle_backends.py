"""More users than a cap has permits, with default settings. PostgreSQL enforces the total."""

import asyncio

import pytest


@pytest.mark.parametrize("workers", [1, 2])
def test_nobody_is_refused_beside_idle_backends(tenants, workers):
    users = {
        "few": ["a", "b", "c"],
        "many": [f"u{n}" for n in range(60)],
        "promised": [f"u{n}" for n in range(24)],
    }
    limits = {
        "few": {"max_db_connections": 2},
        "many": {"max_db_connections": 8},
        "promised": {"max_db_connections": 8, "min_guaranteed_pool_size": 2},
    }
    pools = {name: tenants.pool(dict.fromkeys(users[name], 5), **limits[name]) for name in users}
    tenants.start(18, pools, workers=workers)

    async def visit(login):
        async with tenants.crowd([login]) as (connection,):
            assert await connection.fetchval("SELECT 7") == 7

    async def scenario():
        for user in users["few"]:
            await visit((user, "few"))
        for name in ("many", "promised"):
            await asyncio.gather(*(visit((user, name)) for user in users[name]))

    asyncio.run(scenario())
