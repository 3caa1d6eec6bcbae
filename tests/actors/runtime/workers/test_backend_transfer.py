"""Two workers in one event loop. The test plays the coordinator and PostgreSQL."""

import asyncio
import os
import resource
import socket
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from msgspec.structs import replace

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.ipc.rpc import Peers, worker_name
from pgbaton.actors.runtime.process.runtime import Host
from pgbaton.actors.runtime.upgrade.packing import PackedBackend
from pgbaton.actors.runtime.workers import backend_transfer
from pgbaton.actors.runtime.workers.context import Member
from pgbaton.actors.runtime.workers.group_config import Charter
from pgbaton.actors.topology.settings import Database, Settings, User
from pgbaton.protocol import wire
from tests.support.tenants import until

DATABASE = Database(users=(User(username="app", password="secret", pool_size=1),))
CAP = "cap/pool/app@db"


class Worker:
    def __init__(self, charter, index):
        self.peers = Peers(Path(charter.folder), worker_name(index))
        self.peers.listen()
        self.host = Host(charter.seat(index))
        self.parcels = self.host.parcels = backend_transfer.Parcels(
            Member(charter, index, self.peers, []), self.host
        )
        self.said = []
        self.host.system.remote = self.said.append
        self.host.configure(Settings(pools={"db": DATABASE}))
        self.site = self.host.routes["db", "app"]

    def give(self, parcel):
        self.host.system.tell(m.BackendGiven(self.site.address, parcel, ((CAP, 1),), "", 0))

    def send_to(self, heir):
        effects = []
        self.site.pool.close(self.site.pool.idle[0], "", effects, heir)
        self.host.system.tell(*effects)

    async def says(self, kind):
        await until(lambda: any(isinstance(each, kind) for each in self.said))
        return next(each for each in self.said if isinstance(each, kind))


async def is_told_goodbye(server):
    with server:
        async with asyncio.timeout(15):
            return await asyncio.get_running_loop().sock_recv(server, 5) == wire.TERMINATE


@asynccontextmanager
async def two_workers():
    """The first has an idle backend, whose other end is yielded too."""
    server, backend = socket.socketpair()
    server.setblocking(False)
    backend.setblocking(False)
    with tempfile.TemporaryDirectory() as folder, server:
        charter = Charter(folder=folder, main_pid=os.getpid(), workers=2, node="here")
        sender, heir = Worker(charter, 0), Worker(charter, 1)
        packed = PackedBackend(bytes(8), "server", {}, {}, [], [], 0, False, False)
        site = sender.site
        first = backend_transfer.Parcel("first", site.address, 1, site.target, now_us(), {}, packed)
        with backend:
            await heir.peers.call(sender.peers.name, "parcel", first, bool, [backend.fileno()])
        sender.give("first")
        yield sender, heir, server
        for each in (sender, heir):
            each.peers.close()
            each.host.reactor.stop()


def scenario(test):
    async def run(**arguments):
        async with two_workers() as cast:
            await test(*cast, **arguments)

    return lambda **arguments: asyncio.run(run(**arguments))


async def shipped(sender, heir):
    sender.send_to(heir.site.address)
    return (await sender.says(m.BackendSent)).parcel


def test_a_parcel_is_live_in_neither_worker_until_it_is_given():
    @scenario
    async def run(sender, heir, server):
        parcel = await shipped(sender, heir)
        assert not (sender.site.backends or heir.site.backends)
        heir.give(parcel)
        assert len(heir.site.pool.idle) == len(heir.site.backends) == 1

    run()


def test_a_parcel_that_took_the_last_descriptor_is_still_used():
    @scenario
    async def run(sender, heir, server):
        parcel = await shipped(sender, heir)
        usual = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, usual[1]))
        try:
            heir.give(parcel)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, usual)
        assert len(heir.site.pool.idle) == len(heir.site.backends) == 1

    run()


@pytest.mark.parametrize("obstacle", ["another node", "no answer", "heir removed"])
def test_a_backend_that_cannot_be_delivered_is_closed_before_its_permit_goes(obstacle, monkeypatch):
    monkeypatch.setattr(backend_transfer, "DELIVERY_TIMEOUT_S", 0.05)

    @scenario
    async def run(sender, heir, server):
        address = heir.site.address
        if obstacle == "another node":
            address = address.replace("here", "there")
        elif obstacle == "no answer":
            heir.peers.answer("parcel", backend_transfer.Parcel, lambda *_: asyncio.Event().wait())
        else:
            heir.host.configure(Settings(pools={}))
        sender.send_to(address)
        await until(lambda: all(link.transport.eof_due for link in sender.site.backends.values()))
        assert sender.site.pool.closing == 1
        assert await is_told_goodbye(server)
        await sender.says(m.PermitDropped)
        assert not heir.site.backends

    run()


@pytest.mark.parametrize("event", ["time", "heir's session", "sender's session"])
def test_an_unclaimed_parcel_is_closed_and_a_late_claim_returns_the_permit(event, monkeypatch):
    monkeypatch.setattr(backend_transfer, "SHELF_LIFE_S", 0.05 if event == "time" else 600)

    @scenario
    async def run(sender, heir, server):
        parcel = await shipped(sender, heir)
        if event != "time":
            (heir if event == "heir's session" else sender).parcels.start_over()
        assert await is_told_goodbye(server)
        heir.give(parcel)
        await heir.says(m.PermitDropped)

    run()


@pytest.mark.parametrize("change", ["reconnect", "server"])
def test_a_parcel_from_before_a_change_is_not_used(change):
    @scenario
    async def run(sender, heir, server):
        parcel = await shipped(sender, heir)
        if change == "reconnect":
            heir.host.system.tell(m.Reconnect(heir.site.address))
        else:
            heir.site.database = replace(DATABASE, server_port=1)
        heir.give(parcel)
        assert not heir.site.pool.idle
        assert await is_told_goodbye(server)
        await heir.says(m.PermitDropped)

    run()


def test_a_failed_pool_returns_its_permits_to_a_remote_coordinator():
    @scenario
    async def run(sender, heir, server):
        sender.host.system.tell(m.Arbitrate(sender.site.address))  # No pool can handle it.
        assert await is_told_goodbye(server)
        await until(lambda: m.PoolGone(CAP, sender.site.address) in sender.said)

    run()
