"""How one pool opens, keeps and replaces its backends, as PostgreSQL sees it."""

import asyncio
import itertools
import re
from contextlib import suppress

import asyncpg

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support.differential import Endpoint
from tests.support.pooler import PASSWORD, USER
from tests.support.relay import Relay
from tests.support.tenants import Tenants, timed
from tests.support.waiting import wait_until

ANYONE = ("a", "db")
CREATE_OBSERVER = f"CREATE ROLE {USER} LOGIN SUPERUSER PASSWORD '{PASSWORD}'"


async def all_run(connections, sql):
    await asyncio.gather(*(connection.execute(sql) for connection in connections))


def test_a_herd_logs_in_two_at_a_time_and_the_pool_refills_after_a_restart(pooler):
    # SCRAM makes each login long enough for an overlap to show in the server's log.
    hba = [f"host all {USER} all trust", "host all all all scram-sha-256"]
    with ScratchPostgres({"log_connections": "on"}, hba) as server:
        server.sql(CREATE_OBSERVER)
        with Endpoint(server, "postgres") as direct:
            tenants = Tenants(server, direct.connect(), pooler)
            database = tenants.pool({"a": 20}, {"min_pool_size": 3})
            start = len(server.log_path.read_text())
            tenants.start(20, {"db": database}, retain_connections_time="100ms")

            async def scenario():
                async with tenants.crowd([ANYONE] * 200) as herd:
                    await all_run(herd, "SELECT pg_sleep(0.05)")
                    log = server.log_path.read_text()[start:]
                    server.restart()
                    tenants.observer = direct.connect()
                    wait_until(lambda: tenants.backends() == 3)
                    await all_run(herd, "SELECT 1")
                    return log

            events = re.findall("connection (received|authorized)", asyncio.run(scenario()))
    assert events.count("authorized") >= 10
    assert max(itertools.accumulate(1 if event == "received" else -1 for event in events)) <= 2


def test_twenty_slow_queries_on_a_cold_pool_run_side_by_side(tenants):
    tenants.start(20, {"db": tenants.pool({"a": 20})})

    async def scenario():
        async with tenants.crowd([ANYONE] * 20) as clients:
            assert tenants.backends() <= 2
            assert await timed(all_run(clients, "SELECT pg_sleep(1)")) < 1.8

    asyncio.run(scenario())
    assert tenants.backends() == 20


def test_timeouts_and_disconnects_during_hand_offs_lose_no_capacity(tenants):
    database = tenants.pool({"a": 4}, max_db_connections=4)
    tenants.start(4, {"db": database}, query_wait_timeout="40ms")
    wait_until(lambda: not tenants.log_in("a")[1].sqlstates)
    outcomes = set()

    async def come_and_go(queries):
        async with tenants.crowd([ANYONE]) as (client,):
            for _ in range(queries):
                try:
                    outcomes.add(await client.execute("SELECT pg_sleep(0.005)"))
                except asyncpg.TooManyConnectionsError:
                    outcomes.add("timeout")
            abandoned = asyncio.create_task(client.execute("SELECT 1"))
            await asyncio.sleep(0)
        with suppress(asyncpg.InterfaceError, asyncpg.PostgresError):
            await abandoned

    async def scenario():
        await asyncio.gather(*map(come_and_go, [*range(20)] * 3))

    asyncio.run(scenario())
    assert outcomes == {"SELECT 1", "timeout"}
    for client in [tenants.client("a") for _ in range(4)]:
        wait_until(lambda client=client: not client.query("BEGIN; SELECT 1").sqlstates)
    assert tenants.backends("state = 'idle in transaction'") == 4


def test_minimum_is_opened_unasked_and_outlasts_idle_timeout(tenants):
    database = tenants.pool({"a": 5}, {"min_pool_size": 2}, idle_timeout="200ms")
    tenants.start(5, {"db": database}, retain_connections_time="50ms")
    wait_until(lambda: tenants.backends() == 2)
    holders = tenants.hold(5, "a")
    for client in holders.values():
        client.must("COMMIT")
    wait_until(lambda: tenants.backends() == 2)
    assert tenants.client("a").backend_pid() in holders


def test_lifetime_ends_a_backend_only_between_transactions(tenants):
    database = tenants.pool({"a": 1}, server_lifetime="200ms")
    tenants.start(1, {"db": database}, retain_connections_time="50ms")
    ((pid, client),) = tenants.hold(1, "a").items()
    client.must("SELECT pg_sleep(0.35)")
    assert client.backend_pid() == pid
    client.must("COMMIT")
    assert client.backend_pid() != pid
    wait_until(lambda: tenants.backends() == 0)


def test_idle_probe_replaces_a_backend_that_went_silent(tenants, postgres):
    with Relay(postgres) as relay:
        database = tenants.pool({"a": 2}, server_port=relay.port, connect_timeout="1s")
        tenants.start(2, {"db": database}, server_idle_check_timeout="50ms")
        client = tenants.client("a")
        pid = client.backend_pid()
        quiet = f"pid = {pid} AND state_change < now() - interval '200ms'"
        wait_until(lambda: tenants.backends(quiet))
        with relay.delaying(b";\0"):
            assert int(client.value("SELECT pg_backend_pid()")) != pid
            relay.wait_until_caught()


def test_zero_wait_timeout_opens_backends_but_never_queues(tenants):
    tenants.start(2, {"db": tenants.pool({"a": 2})}, query_wait_timeout=0)
    holders = tenants.hold(2, "a")
    client = tenants.client("a")
    assert client.query("SELECT 1").sqlstates == ["53300"]
    pid, holder = holders.popitem()
    holder.must("COMMIT")
    assert client.backend_pid() == pid
