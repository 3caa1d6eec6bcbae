"""Caps during an upgrade, against pages as the first release writes them."""

import asyncio

import pytest

from pgbaton.actors.runtime.process.runtime import Host
from pgbaton.actors.runtime.upgrade.upgrade_caps import Berths
from pgbaton.actors.runtime.upgrade.usage_files import Page
from pgbaton.actors.topology.planner import Seat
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
        host = Host(Seat("worker-0", 0, 2))
        host.configure(Settings(general=General(max_server_connections=2), pools=pools))
        berths, site = Berths(host), host.routes["b@c", "a"]
        site.connecting = 1
        claim = asyncio.create_task(berths.claim(site))
        await asyncio.sleep(0)
        berths.settle([Page(pid=1, role="leaving", held=old)])
        assert await claim == granted
        assert berths.held() == {"server/h1:5432:5432": 1, "pool/a@b@c": 1}
        host.reactor.stop()

    asyncio.run(scenario())
