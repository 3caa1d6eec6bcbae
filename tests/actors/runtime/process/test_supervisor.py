"""A handler that raises costs what its actor held, and nothing more."""

import asyncio

import asyncpg
import msgspec
import pytest

from pgbaton.actors.messages import Attach
from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.login import on_uvloop
from tests.support.pooler import PASSWORD, USER, pool

CAP = "cap/database/capped"
VICTIMS = {
    "session": lambda runtime: 1,
    "pool": lambda runtime: runtime.table.routes["capped", USER].pools[0].address,
    "coordinator": lambda runtime: CAP,
}


async def until(condition):
    async with asyncio.timeout(15):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.mark.parametrize("victim", VICTIMS)
@on_uvloop
async def test_failed_actor_gives_back_its_backend_and_permit(postgres, victim):
    port = free_port()
    pools = {"capped": pool(postgres, 1, max_db_connections=1), "other": pool(postgres, 1)}
    daemon = Daemon(msgspec.convert({"general": {"port": port}, "pools": pools}, Settings))
    await daemon.start()

    def connect(database):
        return asyncpg.connect(f"postgresql://{USER}:{PASSWORD}@127.0.0.1:{port}/{database}")

    try:
        holder, bystander = await connect("capped"), await connect("other")
        await holder.execute("BEGIN")
        await bystander.execute("BEGIN")
        # No actor knows this message, so its handler raises.
        daemon.runtime.system.tell(Attach(VICTIMS[victim](daemon.runtime), 0, 0))
        await until(holder.is_closed)

        newcomer = await connect("capped")
        assert await newcomer.fetchval("SELECT 1") == 1
        assert len(daemon.runtime.system.actors[CAP].permits) == 1
        assert await bystander.execute("COMMIT") == "COMMIT"
    finally:
        await daemon.stop()
