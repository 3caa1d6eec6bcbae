"""Connects a worker's embassy to its actors, and to the supervisor that carries its letters.

The worker listens and the supervisor connects, so a new supervisor finds a running worker.
"""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path
from typing import cast

from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.caps.remote.cap_client import Embassy
from pgbaton.actors.caps.remote.expiry import LeaseTerms
from pgbaton.actors.limits import FOREVER
from pgbaton.actors.messages import Message
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.ipc.frames import Frames, framed
from pgbaton.actors.runtime.process.runtime import Host

BEAT_S = 0.25
# Without a lease to renew, and with every letter acknowledged, a beat only finds a new hub.
_QUIET_BEAT_S = 1.0


def uplink_path(folder: Path, worker: str) -> Path:
    return folder / f"{worker}.uplink"


class Uplink:
    def __init__(self, host: Host, holder: str, terms: LeaseTerms | None = None) -> None:
        self.host = host
        # Sessions count on from the clock, so that a restarted worker's are the newer.
        self.embassy = Embassy(
            holder,
            time.time_ns() // 1000,
            lambda: [site.pool for site in host.sites.values()],
            terms,
        )
        self.on_new_session: list[Callable[[], None]] = []
        self.posts = 0  # Messages to and from coordinators.
        self.transport: asyncio.Transport | None = None
        self._flush_planned = False
        self._beats: asyncio.TimerHandle | None = None
        self._last_beat = (0, 0, 0)  # Its time, and `posts` and the session then.
        host.system.remote = self._send

    async def listen(self, path: Path) -> None:
        path.unlink(missing_ok=True)
        # uvloop closes a Unix server that nothing refers to, at the next garbage collection.
        loop = asyncio.get_running_loop()
        self._server = await loop.create_unix_server(lambda: _Line(self), str(path))
        self.beat()

    def stop(self) -> None:
        self._flush()
        if self._beats is not None:
            self._beats.cancel()

    def beat(self) -> None:
        if self._beats is not None:
            self._beats.cancel()
        self._beats = asyncio.get_running_loop().call_later(BEAT_S, self._beat_if_due)
        if self.transport is not None:
            self._last_beat = now_us(), self.posts, self.embassy.session
            self._step(lambda: self.embassy.beat(now_us()))

    def _beat_if_due(self) -> None:
        embassy, (at_us, posts, session) = self.embassy, self._last_beat
        if (
            embassy.terms.lease_us == FOREVER
            and embassy.confirmed_us >= at_us
            and (posts, session) == (self.posts, embassy.session)
            and now_us() < at_us + _QUIET_BEAT_S * 1e6
        ):
            self._beats = asyncio.get_running_loop().call_later(BEAT_S, self._beat_if_due)
        else:
            self.beat()

    def receive(self, frame: bytes) -> None:
        for letter in envelopes.decode(frame):
            self.posts += isinstance(letter, envelopes.Post)
            self._step(lambda letter=letter: self.embassy.receive(letter, now_us()))  # type: ignore[misc]

    def _step(self, action: Callable[[], list[Message]]) -> None:
        session = self.embassy.session
        messages = action()
        if self.embassy.session != session:
            for callback in self.on_new_session:
                callback()
        for message in messages:
            self.host.system.tell(message)
        self._plan_flush()

    def _send(self, message: Message) -> None:
        if isinstance(message.to, str) and message.to.startswith("cap/"):
            self.posts += 1
            self.embassy.send(message)
            self._plan_flush()

    def _plan_flush(self) -> None:
        if self.embassy.letters and not self._flush_planned:
            self._flush_planned = True
            asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        self._flush_planned = False
        outgoing, self.embassy.letters = self.embassy.letters, []
        transport = self.transport
        # A letter that is dropped here is missed at the next beat, and the session starts over.
        if outgoing and transport is not None and transport.get_write_buffer_size() < 1 << 22:
            transport.write(framed(envelopes.encode(outgoing)))


class _Line(asyncio.Protocol):
    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink
        self._frames = Frames()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if self._uplink.transport is not None:
            self._uplink.transport.close()
        self._transport = self._uplink.transport = cast(asyncio.Transport, transport)
        self._uplink.beat()

    def data_received(self, data: bytes) -> None:
        for frame in self._frames.feed(data):
            self._uplink.receive(frame)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._uplink.transport is self._transport:
            self._uplink.transport = None
