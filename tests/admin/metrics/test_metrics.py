import asyncio

import uvloop

from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.topology.settings import Database, General, Settings, User
from pgbaton.admin.demo.scratch_postgres import free_port
from pgbaton.admin.metrics.process import WebCounts
from pgbaton.admin.metrics.scrape import scrape


def test_a_scrape_of_a_thousand_pools_lets_other_work_run():
    database = Database(users=(User(username="app", password="secret", pool_size=1),))
    pools = {f"db{number}": database for number in range(1000)}
    pieces, rendered_at_each_turn = [], set()

    async def other_work():
        while True:
            rendered_at_each_turn.add(len(pieces))
            await asyncio.sleep(0)

    async def run():
        daemon = Daemon(Settings(general=General(port=free_port()), pools=pools))
        await daemon.start()
        watcher = asyncio.create_task(other_work())
        async for piece in scrape(Control(daemon), WebCounts()):
            pieces.append(piece)
        watcher.cancel()
        await daemon.stop()

    uvloop.run(run())
    assert b"".join(pieces).count(b"\npg_doorman_pool_size{") == 1000
    assert len(rendered_at_each_turn) > 10
