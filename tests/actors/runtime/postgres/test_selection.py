import asyncio
import errno
import socket
from types import SimpleNamespace

import pytest
import uvloop

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.postgres import connector, server_roles
from pgbaton.actors.runtime.postgres.client import hang_up
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.server_watch import ServerWatch
from pgbaton.actors.topology.settings import Database, General, User
from pgbaton.admin.demo.scratch_postgres import free_port


class FakePool(SimpleNamespace):
    addresses_in_use = PoolRuntime.addresses_in_use
    reconnect = PoolRuntime.reconnect
    retire_backends = PoolRuntime.retire_backends


class World:
    """A pool, a clock and a resolver. A name that is not in `names` is never answered."""

    def __init__(self, server_host, **general):
        self.now = 0
        self.names = {}
        self.told = []
        self.servers = Servers(self.lookup, lambda: self.now)
        self.pool = FakePool(
            general=General(**general),
            database=Database(server_host=server_host),
            credentials=Credentials(User(username="postgres", password="x", pool_size=1)),
            system=SimpleNamespace(tell=self.told.append),
            view=SimpleNamespace(epoch=0, backends={1: SimpleNamespace(epoch=0)}),
            **dict.fromkeys(("name", "label", "address", "server_database"), "postgres"),
            login_parameters={},
            connect_timeout_s=600,
            tls=None,
            last_server=None,
            backends={},
        )

    async def lookup(self, name):
        return self.names.get(name) or await asyncio.Future()

    async def reached(self):
        opened = await asyncio.wait_for(self.servers.open(self.pool), 15)
        hang_up(opened)
        return opened.address

    async def refreshed(self, name):
        self.now += 100
        answer = self.servers.resolver.known(name, self.pool.general)
        await answer.refresh
        return answer.addresses


def test_silent_host_and_stuck_name_do_not_hold_up_a_live_host(postgres):
    async def scenario(silent):
        world = World(f"127.0.0.1:{silent},stuck.test,live.test:{postgres.port}", dns_timeout=10**6)
        world.names["live.test"] = ["127.0.0.1"]
        assert await world.reached() == ("127.0.0.1", postgres.port)
        assert world.servers.health.failed_lately(("127.0.0.1", silent))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        uvloop.run(scenario(listener.getsockname()[1]))


def test_new_backends_take_turns_among_hosts(postgres):
    async def scenario():
        world = World(f"127.0.0.1:{postgres.port},{postgres.socket_dir}:{postgres.port}")
        assert len({await world.reached() for _ in range(4)}) == 2

    uvloop.run(scenario())


def test_lost_lookup_ends_and_the_last_good_answer_is_kept():
    async def scenario():
        world = World("db.test", dns_timeout=10)
        with pytest.raises(ConnectFailed, match="dns_timeout") as failure:
            await world.reached()
        assert failure.value.transient
        world.names["db.test"] = ["127.0.0.2"]
        assert await world.refreshed("db.test") == ("127.0.0.2",)
        world.names.clear()
        assert await world.refreshed("db.test") == ("127.0.0.2",)

    uvloop.run(scenario())


@pytest.mark.parametrize(
    ("answer", "enabled", "retires"),
    [(["127.0.0.2", "127.0.0.1"], True, 0), (["127.0.0.2"], True, 1), (["127.0.0.2"], False, 0)],
)
def test_backends_retire_only_when_their_address_is_dropped(answer, enabled, retires):
    async def scenario():
        world = World("db.test", dns_retire_backends=enabled)
        world.pool.backends[1] = SimpleNamespace(address=("127.0.0.1", 5432), closing=False)
        world.names["db.test"] = answer
        await world.refreshed("db.test")
        ServerWatch(world.servers).check_addresses(world.pool)
        assert world.told == [m.Reconnect("postgres")] * retires

    uvloop.run(scenario())


@pytest.mark.parametrize(("code", "blamed"), [(errno.EMFILE, False), (errno.ECONNREFUSED, True)])
def test_only_the_servers_own_failures_back_it_off(monkeypatch, code, blamed):
    attempts = []

    async def fail(address):
        attempts.append(address)
        raise OSError(code, "")

    async def scenario():
        world = World(f"127.0.0.1:{free_port()}")
        for world.now in (0, 0, 1):
            with pytest.raises(ConnectFailed):
                await world.reached()
        assert len(attempts) == 3 - blamed

    monkeypatch.setattr(connector, "_connect", fail)
    uvloop.run(scenario())


def test_server_that_reports_no_role_is_asked(postgres):
    async def scenario():
        world = World(f"127.0.0.1:{postgres.port}")
        opened = await world.servers.open(world.pool)
        opened.parameters.clear()
        assert await server_roles.mismatch(opened, "read-write", True) == ""
        assert await server_roles.mismatch(opened, "standby", True) == "the server is not a standby"
        hang_up(opened)

    uvloop.run(scenario())
