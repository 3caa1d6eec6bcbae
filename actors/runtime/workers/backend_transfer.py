"""Carries idle backends between the workers of one host.

A descriptor waits at the heir's worker as a parcel, which nobody reads or writes. It comes alive
only at `UnpackBackend`, which follows from the sender's `BackendLeft`, and the sender says that
only after closing its own copy. A sender in doubt closes the backend instead.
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
from pgbaton.actors.caps.remote.expiry import PARCEL_LIFE_US
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.io.pidfd import pidfd_open
from pgbaton.actors.runtime.postgres.selection import addresses_in_use
from pgbaton.actors.runtime.postgres.server_roles import EXCLUSIVE_TARGETS, SeenRole
from pgbaton.actors.runtime.process.runtime import Host
from pgbaton.actors.runtime.proxy import backend_close, demotion
from pgbaton.actors.runtime.proxy.connections import BackendLink
from pgbaton.actors.runtime.proxy.pool_runtime import Site
from pgbaton.actors.runtime.upgrade import packing
from pgbaton.actors.runtime.workers.context import Member
from pgbaton.protocol import wire
from pgbaton.protocol.session.values import shared

log = logging.getLogger("pgbaton.server")

DELIVERY_TIMEOUT_S = 1.0
SHELF_LIFE_S = PARCEL_LIFE_US / 1e6


class Parcel(Struct, frozen=True):
    name: str
    heir: str
    sender_pid: int
    target: str  # `Site.target` of the sender.
    opened_us: int  # On the monotonic clock, which processes share.
    defaults: packing.Items  # What a login reports; the heir may never have made one.
    backend: packing.PackedBackend
    notices: bytes = b""  # That a login gets.
    role: SeenRole | None = None  # Of its server, as the sender last saw it.


class _Shelved(Struct, frozen=True):
    parcel: Parcel
    descriptor: int
    expiry: asyncio.TimerHandle


class Parcels:
    def __init__(self, member: Member, host: Host) -> None:
        self._member = member
        self._host = host
        self._loop = asyncio.get_running_loop()
        self._shelf: dict[str, _Shelved] = {}
        self._senders: dict[int, int] = {}  # A pidfd for each pid.
        self._last_sent_at = -SHELF_LIFE_S
        member.peers.answer("parcel", Parcel, self._shelve)
        member.peers.answer("recall_parcels", int, self._recalled)

    def send(self, effect: m.SendBackend) -> None:
        site = self._host.sites[effect.pool]
        link = site.backends.get(effect.backend)
        if link is None:
            return
        peer = self._member.peer_holding(holder_of(effect.heir))
        backend = site.pool.backends[link.number]
        if (
            peer is None
            or self._host.berths is not None  # An upgrade's ledger would miss it on its way.
            or not packing.backend_can_move(link)
            or link.transport.received is not None  # Read in this round, and not yet looked at.
            or backend.epoch != site.pool.epoch
        ):
            backend_close.close(link, "its permit goes to another worker")
            return
        packed = packing.pack_backend(link)
        name, defaults = secrets.token_hex(8), site.greeter.defaults.items
        opened_us, notices = backend.opened_us, site.greeter.check.notices
        parcel = Parcel(
            name,
            effect.heir,
            os.getpid(),
            site.target,
            opened_us,
            defaults,
            packed,
            notices,
            site.seen_role,
        )
        link.set_reading(False)
        link.closing = True  # Nothing else may write to it or close it now.
        spawn(self._deliver(link, parcel, peer))

    async def _deliver(self, link: BackendLink, parcel: Parcel, peer: str) -> None:
        site, descriptors = link.site, [link.transport.descriptor]
        try:
            await self._member.peers.call(
                peer, "parcel", parcel, bool, descriptors, DELIVERY_TIMEOUT_S
            )
        except ControlError as error:
            self._keep_and_close(link, f"it could not be handed over: {error}")
            return
        if site.address not in self._host.system.actors:
            self._keep_and_close(link, "its pool is gone")
            return
        log.debug("[%s] backend pid=%d left for %s", site.label, link.process_id, peer)
        self._last_sent_at = self._loop.time()
        os.close(link.transport.detach())
        link.closed = True
        site.backend_closed(link)
        self._host.system.tell(m.BackendLeft(site.address, link.number, parcel.heir, parcel.name))

    def _keep_and_close(self, link: BackendLink, reason: str) -> None:
        link.closing = False
        backend_close.close(link, reason)

    async def _shelve(self, parcel: Parcel, descriptors: list[int]) -> bool:
        if not descriptors:  # The kernel drops what the receiver has no room for.
            raise ControlError("the other worker is short of file descriptors", "53000")
        heir = self._host.sites.get(parcel.heir)
        if heir is None or heir.pool.retired:
            os.close(descriptors[0])
            raise ControlError("the pool that asked for it is gone", "3D000")
        expiry = self._loop.call_later(SHELF_LIFE_S, self.discard, parcel.name, "nobody claimed it")
        self._shelf[parcel.name] = _Shelved(parcel, descriptors[0], expiry)
        self._watch_sender(parcel.sender_pid)
        return True

    def unpack(self, effect: m.UnpackBackend) -> None:
        site = self._host.sites[effect.pool]
        shelved = self._shelf.pop(effect.parcel, None)
        if shelved is None:
            self._host.system.tell(m.BackendClosed(site.address, effect.backend))
            return
        shelved.expiry.cancel()
        usable = _suits(site, shelved.parcel)
        link = packing.unpack_backend(
            site, effect.backend, shelved.parcel.backend, shelved.descriptor
        )
        if usable:
            log.debug("[%s] backend pid=%d came from another worker", site.label, link.process_id)
            site.greeter.check.reported(shared(shelved.parcel.defaults), shelved.parcel.notices)
            demotion.note(site, shelved.parcel.role, self._host.clients.values())
            self._host.enter_backend(link)
        else:
            site.backends[link.number] = link
            backend_close.close(link, "the pool changed while it was on its way")

    def discard(self, name: str, reason: str) -> None:
        if (shelved := self._shelf.pop(name, None)) is not None:
            shelved.expiry.cancel()
            pid = int.from_bytes(shelved.parcel.backend.key[:4])
            log.info("closing backend pid=%d between two workers: %s", pid, reason)
            with socket.socket(fileno=shelved.descriptor) as server, contextlib.suppress(OSError):
                server.send(wire.TERMINATE, socket.MSG_DONTWAIT)

    def discard_all(self) -> None:
        for name in list(self._shelf):
            self.discard(name, "this worker gave its claims up")

    def start_over(self) -> None:
        """The permits of parcels, in either direction, may no longer be on the books."""
        self.discard_all()
        if self._loop.time() - self._last_sent_at < SHELF_LIFE_S:
            spawn(self._recall())

    async def _recall(self) -> None:
        await self._member.ask_siblings("recall_parcels", os.getpid(), bool)

    async def _recalled(self, sender_pid: int, descriptors: list[int]) -> bool:
        self._discard_from(sender_pid)
        return True

    def _discard_from(self, sender_pid: int) -> None:
        for name, shelved in list(self._shelf.items()):
            if shelved.parcel.sender_pid == sender_pid:
                self.discard(name, "its sender died or gave its claims up")

    def _watch_sender(self, pid: int) -> None:
        """A dead worker's permits are granted again at once, so its parcels must go with it."""
        if pid not in self._senders:
            with contextlib.suppress(OSError):  # The shelf life still holds.
                self._senders[pid] = pidfd_open(pid)
                self._loop.add_reader(self._senders[pid], self._sender_died, pid)

    def _sender_died(self, pid: int) -> None:
        self._loop.remove_reader(self._senders[pid])
        os.close(self._senders.pop(pid))
        self._discard_from(pid)


def _suits(site: Site, parcel: Parcel) -> bool:
    """Workers hear of a reload, a RECONNECT or a new primary at different moments."""
    exclusive = site.database.target_session_attrs in EXCLUSIVE_TARGETS
    return (
        parcel.target == site.target
        and parcel.opened_us >= site.pool.reconnected_us
        and not (exclusive and addresses_in_use(site) - {parcel.backend.address})
    )
