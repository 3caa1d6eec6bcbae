"""Caps during an upgrade, against pages as the first release writes them."""

import asyncio

import pytest

from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.process.siblings import Siblings
from pgbaton.actors.runtime.upgrade.upgrade_caps import UpgradeCaps
from pgbaton.actors.runtime.upgrade.usage_files import Usage
from pgbaton.actors.topology.planner import WorkerId
from pgbaton.actors.topology.settings import Database, General, Settings, User


@pytest.mark.parametrize(
    ("old", "granted"),
    [
        ({"server/h1:5432": 1}, True),
        ({"server/h1:5432": 1, "server/h1:5432:5432": 1}, False),
        ({"server/h2:5432": 2}, True),
        ({"pool/a@b@c": 3}, False),
    ],
)
def test_both_generations_count_each_others_backends(old, granted):
    user = User(username="a", password="", pool_size=3)
    pools = {"b@c": Database(server_host="h1:5432", users=(user,))}

    async def scenario():
        runtime = Runtime(Siblings(WorkerId("worker-0", 0, 2)))
        runtime.configure(Settings(general=General(max_server_connections=2), pools=pools))
        upgrade_caps, pool = UpgradeCaps(runtime), runtime.table.routes["b@c", "a"].pools[0]
        pool.connecting = 1
        claim = asyncio.create_task(upgrade_caps.claim(pool))
        await asyncio.sleep(0)
        upgrade_caps.settle([Usage(pid=1, stage="leaving", held=old)])
        assert await claim == granted
        assert upgrade_caps.held() == {"server/h1:5432:5432": 1, "pool/a@b@c": 1}
        runtime.reactor.stop()

    asyncio.run(scenario())
