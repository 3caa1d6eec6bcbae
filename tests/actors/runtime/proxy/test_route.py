"""A client belongs to its route, and may use any pool of it."""

import asyncpg
import msgspec

from pgbaton.actors.messages import UsePool
from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.login import on_uvloop
from tests.support.pooler import PASSWORD, USER, pool

LOOK = """SELECT current_setting('application_name'), current_setting('work_mem'),
    current_setting('app.tenant', true), $1::int"""


@on_uvloop
async def test_a_client_takes_its_settings_and_statements_to_another_pool(postgres):
    port = free_port()
    pools = {name: pool(postgres, application_name=name) for name in ("first", "second")}
    daemon = Daemon(msgspec.convert({"general": {"port": port}, "pools": pools}, Settings))
    await daemon.start()
    runtime = daemon.runtime
    route = runtime.table.route(("first", USER))
    route.pools += runtime.table.route(("second", USER)).pools
    first, second = route.pools
    try:
        client = await asyncpg.connect(f"postgresql://{USER}:{PASSWORD}@127.0.0.1:{port}/first")
        (number,) = runtime.clients
        await client.execute("SET work_mem = '5MB'; SET app.tenant = 7")
        look = await client.prepare(LOOK)

        await client.execute("BEGIN")
        runtime.system.tell(UsePool(number, second.address))
        assert (await look.fetchrow(1))[0] == "first", "a transaction stays on its backend"
        await client.execute("COMMIT")

        # Each pool's first backend is number 1.
        assert tuple(await look.fetchrow(2)) == ("second", "5MB", "7", 2)
        await client.execute("SET app.tenant = 8")
        runtime.system.tell(UsePool(number, first.address))
        assert tuple(await look.fetchrow(3)) == ("first", "5MB", "8", 3)

        other = await asyncpg.connect(f"postgresql://{USER}:{PASSWORD}@127.0.0.1:{port}/second")
        assert tuple(await other.fetchrow(LOOK, 4)) == ("second", "4MB", "", 4)
        assert second.traffic.query_count > 0 and first.view.leased + second.view.leased == 0
    finally:
        await daemon.stop()
