"""Carries idle backends between the workers of one host.

A descriptor waits at the recipient's worker as a transfer, which nobody reads or writes. It comes
alive only at `UnpackBackend`, which follows from the sender's `BackendLeft`, and the sender says
that only after closing its own copy. A sender in doubt closes the backend instead.
"""

import asyncio
import contextlib
import logging
import os
import secrets
import socket

from msgspec import Struct

from pgbaton.actors import messages as m
from pgbaton.actors.caps.remote.envelopes import holder_of
from pgbaton.actors.caps.remote.expiry import TRANSFER_LIFE_US
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.io.pidfd import pidfd_open
from pgbaton.actors.runtime.postgres.server_roles import EXCLUSIVE_TARGETS, SeenRole
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.proxy import demotion
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.runtime.upgrade import packing
from pgbaton.actors.runtime.workers.context import WorkerContext
from pgbaton.protocol import wire
from pgbaton.protocol.session.values import shared

log = logging.getLogger("pgbaton.server")

DELIVERY_TIMEOUT_S = 1.0
TRANSFER_LIFE_S = TRANSFER_LIFE_US / 1e6


class BackendTransfer(Struct, frozen=True):
    name: str
    recipient: str
    sender_pid: int
    target: str  # `PoolRuntime.target` of the sender.
    opened_us: int  # On the monotonic clock, which processes share.
    defaults: packing.Items  # What a login reports; the recipient may never have made one.
    backend: packing.PackedBackend
    notices: bytes = b""  # That a login gets.
    role: SeenRole | None = None  # Of its server, as the sender last saw it.


class _Received(Struct, frozen=True):
    transfer: BackendTransfer
    descriptor: int
    expiry: asyncio.TimerHandle


class BackendTransfers:
    def __init__(self, worker: WorkerContext, runtime: Runtime) -> None:
        self._worker = worker
        self._runtime = runtime
        self._loop = asyncio.get_running_loop()
        self._received: dict[str, _Received] = {}
        self._senders: dict[int, int] = {}  # A pidfd for each pid.
        self._last_sent_at = -TRANSFER_LIFE_S
        worker.rpc.answer_with_descriptors("transfer", BackendTransfer, self._keep)
        worker.rpc.answer("recall_transfers", int, self._recalled)

    def send(self, effect: m.SendBackend) -> None:
        pool = self._runtime.pools[effect.pool]
        backend = pool.backends.get(effect.backend)
        if backend is None:
            return
        worker = self._worker.process_holding(holder_of(effect.recipient))
        record = pool.view.backends[backend.number]
        if (
            worker is None
            # An upgrade's usage files would miss it on its way.
            or self._runtime.other_generation is not None
            or not packing.backend_can_move(backend)
            or backend.transport.received is not None  # Read in this round, and not yet looked at.
            or record.epoch != pool.view.epoch
        ):
            backend.close("its permit goes to another worker")
            return
        packed = packing.pack_backend(backend)
        name, defaults = secrets.token_hex(8), self._runtime.leases.logins_of(pool).defaults.items
        opened_us, notices = record.opened_us, self._runtime.leases.logins_of(pool).check.notices
        transfer = BackendTransfer(
            name,
            effect.recipient,
            os.getpid(),
            pool.target,
            opened_us,
            defaults,
            packed,
            notices,
            pool.seen_role,
        )
        backend.set_reading(False)
        backend.closing = True  # Nothing else may write to it or close it now.
        spawn(self._deliver(backend, transfer, worker))

    async def _deliver(
        self, backend: BackendConnection, transfer: BackendTransfer, worker: str
    ) -> None:
        pool, descriptors = backend.pool, [backend.transport.descriptor]
        try:
            await self._worker.rpc.call(
                worker, "transfer", transfer, bool, descriptors, DELIVERY_TIMEOUT_S
            )
        except ControlError as error:
            self._keep_and_close(backend, f"it could not be handed over: {error}")
            return
        if pool.address not in self._runtime.system.actors:
            self._keep_and_close(backend, "its pool is gone")
            return
        log.debug("[%s] backend pid=%d left for %s", pool.label, backend.process_id, worker)
        self._last_sent_at = self._loop.time()
        os.close(backend.transport.detach())
        backend.closed = True
        pool.backend_closed(backend)
        self._runtime.system.tell(
            m.BackendLeft(pool.address, backend.number, transfer.recipient, transfer.name)
        )

    def _keep_and_close(self, backend: BackendConnection, reason: str) -> None:
        backend.closing = False
        backend.close(reason)

    async def _keep(self, transfer: BackendTransfer, descriptors: list[int]) -> bool:
        if not descriptors:  # The kernel drops what the receiver has no room for.
            raise ControlError("the other worker is short of file descriptors", "53000")
        recipient = self._runtime.pools.get(transfer.recipient)
        if recipient is None or recipient.view.retired:
            os.close(descriptors[0])
            raise ControlError("the pool that asked for it is gone", "3D000")
        expiry = self._loop.call_later(
            TRANSFER_LIFE_S, self.discard, transfer.name, "nobody claimed it"
        )
        self._received[transfer.name] = _Received(transfer, descriptors[0], expiry)
        self._watch_sender(transfer.sender_pid)
        return True

    def unpack(self, effect: m.UnpackBackend) -> None:
        pool = self._runtime.pools[effect.pool]
        received = self._received.pop(effect.transfer, None)
        if received is None:
            self._runtime.system.tell(m.BackendClosed(pool.address, effect.backend))
            return
        received.expiry.cancel()
        usable = _suits(pool, received.transfer)
        backend = packing.unpack_backend(
            pool, effect.backend, received.transfer.backend, received.descriptor
        )
        if usable:
            log.debug(
                "[%s] backend pid=%d came from another worker", pool.label, backend.process_id
            )
            self._runtime.leases.logins_of(pool).check.reported(
                shared(received.transfer.defaults), received.transfer.notices
            )
            demotion.note(pool, received.transfer.role, self._runtime.clients.values())
            self._runtime.backends.enter(pool, backend)
        else:
            pool.backends[backend.number] = backend
            backend.close("the pool changed while it was on its way")

    def discard(self, name: str, reason: str) -> None:
        if (received := self._received.pop(name, None)) is not None:
            received.expiry.cancel()
            pid = int.from_bytes(received.transfer.backend.key[:4])
            log.info("closing backend pid=%d between two workers: %s", pid, reason)
            with socket.socket(fileno=received.descriptor) as server, contextlib.suppress(OSError):
                server.send(wire.TERMINATE, socket.MSG_DONTWAIT)

    def discard_all(self) -> None:
        for name in list(self._received):
            self.discard(name, "this worker gave its claims up")

    def start_over(self) -> None:
        """The permits of transfers, in either direction, may no longer be counted."""
        self.discard_all()
        if self._loop.time() - self._last_sent_at < TRANSFER_LIFE_S:
            spawn(self._recall())

    async def _recall(self) -> None:
        await self._worker.ask_siblings("recall_transfers", os.getpid(), bool)

    async def _recalled(self, sender_pid: int) -> bool:
        self._discard_from(sender_pid)
        return True

    def _discard_from(self, sender_pid: int) -> None:
        for name, received in list(self._received.items()):
            if received.transfer.sender_pid == sender_pid:
                self.discard(name, "its sender died or gave its claims up")

    def _watch_sender(self, pid: int) -> None:
        """A dead worker's permits are granted again at once, so its transfers must go with it."""
        if pid not in self._senders:
            with contextlib.suppress(OSError):  # They still expire.
                self._senders[pid] = pidfd_open(pid)
                self._loop.add_reader(self._senders[pid], self._sender_died, pid)

    def _sender_died(self, pid: int) -> None:
        self._loop.remove_reader(self._senders[pid])
        os.close(self._senders.pop(pid))
        self._discard_from(pid)


def _suits(pool: PoolRuntime, transfer: BackendTransfer) -> bool:
    """Workers hear of a reload, a RECONNECT or a new primary at different moments."""
    exclusive = pool.database.target_session_attrs in EXCLUSIVE_TARGETS
    return (
        transfer.target == pool.target
        and transfer.opened_us >= pool.view.reconnected_us
        and not (exclusive and pool.addresses_in_use() - {transfer.backend.address})
    )
