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
from pgbaton.actors.runtime.ipc.rpc import Rpc, worker_name
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.process.siblings import Siblings
from pgbaton.actors.runtime.process.supervisor import Supervisor
from pgbaton.actors.runtime.upgrade.packing import PackedBackend
from pgbaton.actors.runtime.workers import backend_transfer
from pgbaton.actors.runtime.workers.context import WorkerContext
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig
from pgbaton.actors.topology.settings import Database, Settings, User
from pgbaton.protocol import wire
from tests.support.tenants import until

DATABASE = Database(users=(User(username="app", password="secret", pool_size=1),))
CAP = "cap/pool/app@db"


class Worker(Siblings):
    def __init__(self, group, index):
        super().__init__(group.worker_id(index))
        self.rpc = Rpc(Path(group.folder), worker_name(index))
        self.rpc.listen()
        self.runtime = Runtime(
            self, supervise=lambda *failure: Supervisor(self.runtime).handle_failure(*failure)
        )
        self.transfers = backend_transfer.BackendTransfers(
            WorkerContext(group, index, self.rpc, []), self.runtime
        )
        self.said = []
        self.runtime.configure(Settings(pools={"db": DATABASE}))
        self.pool = self.runtime.table.routes["db", "app"].pools[0]

    def send(self, message):
        self.said.append(message)

    def transfer(self, effect):
        is_leaving = isinstance(effect, m.SendBackend)
        (self.transfers.send if is_leaving else self.transfers.unpack)(effect)

    def give(self, transfer):
        self.runtime.system.tell(m.BackendGiven(self.pool.address, transfer, ((CAP, 1),), "", 0))

    def send_to(self, recipient):
        effects = []
        self.pool.view.close(self.pool.view.idle[0], "", effects, recipient)
        self.runtime.system.tell(*effects)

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
        group = WorkerGroupConfig(folder=folder, main_pid=os.getpid(), workers=2, node="here")
        sender, recipient = Worker(group, 0), Worker(group, 1)
        packed = PackedBackend(bytes(8), "server", {}, {}, [], [], 0, False, False)
        pool = sender.pool
        first = backend_transfer.BackendTransfer(
            "first", pool.address, 1, pool.target, now_us(), {}, packed
        )
        with backend:
            await recipient.rpc.call(sender.rpc.name, "transfer", first, bool, [backend.fileno()])
        sender.give("first")
        yield sender, recipient, server
        for each in (sender, recipient):
            each.rpc.close()
            each.runtime.reactor.stop()


def scenario(test):
    async def run(**arguments):
        async with two_workers() as cast:
            await test(*cast, **arguments)

    return lambda **arguments: asyncio.run(run(**arguments))


async def shipped(sender, recipient):
    sender.send_to(recipient.pool.address)
    return (await sender.says(m.BackendSent)).transfer


def test_a_transfer_is_live_in_neither_worker_until_it_is_given():
    @scenario
    async def run(sender, recipient, server):
        transfer = await shipped(sender, recipient)
        assert not (sender.pool.backends or recipient.pool.backends)
        recipient.give(transfer)
        assert len(recipient.pool.view.idle) == len(recipient.pool.backends) == 1

    run()


def test_a_transfer_that_took_the_last_descriptor_is_still_used():
    @scenario
    async def run(sender, recipient, server):
        transfer = await shipped(sender, recipient)
        usual = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, usual[1]))
        try:
            recipient.give(transfer)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, usual)
        assert len(recipient.pool.view.idle) == len(recipient.pool.backends) == 1

    run()


@pytest.mark.parametrize("obstacle", ["another node", "no answer", "heir removed"])
def test_a_backend_that_cannot_be_delivered_is_closed_before_its_permit_goes(obstacle, monkeypatch):
    monkeypatch.setattr(backend_transfer, "DELIVERY_TIMEOUT_S", 0.05)

    @scenario
    async def run(sender, recipient, server):
        address = recipient.pool.address
        if obstacle == "another node":
            address = address.replace("here", "there")
        elif obstacle == "no answer":
            recipient.rpc.answer_with_descriptors(
                "transfer", backend_transfer.BackendTransfer, lambda *_: asyncio.Event().wait()
            )
        else:
            recipient.runtime.configure(Settings(pools={}))
        sender.send_to(address)
        await until(lambda: all(link.transport.eof_due for link in sender.pool.backends.values()))
        assert sender.pool.view.closing == 1
        assert await is_told_goodbye(server)
        await sender.says(m.PermitDropped)
        assert not recipient.pool.backends

    run()


@pytest.mark.parametrize("event", ["time", "heir's session", "sender's session"])
def test_an_unclaimed_transfer_is_closed_and_a_late_claim_returns_the_permit(event, monkeypatch):
    monkeypatch.setattr(backend_transfer, "TRANSFER_LIFE_S", 0.05 if event == "time" else 600)

    @scenario
    async def run(sender, recipient, server):
        transfer = await shipped(sender, recipient)
        if event != "time":
            (recipient if event == "heir's session" else sender).transfers.start_over()
        assert await is_told_goodbye(server)
        recipient.give(transfer)
        await recipient.says(m.PermitDropped)

    run()


@pytest.mark.parametrize("change", ["reconnect", "server"])
def test_a_transfer_from_before_a_change_is_not_used(change):
    @scenario
    async def run(sender, recipient, server):
        transfer = await shipped(sender, recipient)
        if change == "reconnect":
            recipient.runtime.system.tell(m.Reconnect(recipient.pool.address))
        else:
            recipient.pool.database = replace(DATABASE, server_port=1)
        recipient.give(transfer)
        assert not recipient.pool.view.idle
        assert await is_told_goodbye(server)
        await recipient.says(m.PermitDropped)

    run()


def test_a_failed_pool_returns_its_permits_to_a_remote_coordinator():
    @scenario
    async def run(sender, recipient, server):
        sender.runtime.system.tell(m.Arbitrate(sender.pool.address))  # No pool can handle it.
        assert await is_told_goodbye(server)
        await until(lambda: m.PoolGone(CAP, sender.pool.address) in sender.said)

    run()
