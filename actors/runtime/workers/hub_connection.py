"""Connects a worker's cap client to its actors, and to the supervisor that carries its envelopes.

The worker listens and the supervisor connects, so a new supervisor finds a running worker.
"""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path
from typing import cast

from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.caps.remote.cap_client import CapClient
from pgbaton.actors.caps.remote.expiry import PermitExpiry
from pgbaton.actors.limits import FOREVER
from pgbaton.actors.messages import Message
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.ipc.frames import Frames, framed
from pgbaton.actors.runtime.process.runtime import Runtime

HEARTBEAT_S = 0.25
# Without permits to renew, and with every envelope acknowledged, a heartbeat only finds a new hub.
_QUIET_HEARTBEAT_S = 1.0


def hub_socket_path(folder: Path, worker: str) -> Path:
    return folder / f"{worker}.uplink"


class HubConnection:
    def __init__(
        self,
        runtime: Runtime,
        holder: str,
        expiry: PermitExpiry | None,
        on_new_session: Callable[[], None],
    ) -> None:
        self.runtime = runtime
        # Sessions count on from the clock, so that a restarted worker's are the newer.
        self.cap_client = CapClient(
            holder,
            time.time_ns() // 1000,
            lambda: [pool.view for pool in runtime.pools.values()],
            expiry,
        )
        self._on_new_session = on_new_session
        self.messages = 0  # Messages to and from coordinators.
        self.transport: asyncio.Transport | None = None
        self._flush_planned = False
        self._heartbeats: asyncio.TimerHandle | None = None
        self._last_heartbeat = (0, 0, 0)  # Its time, and `messages` and the session then.

    async def listen(self, path: Path) -> None:
        path.unlink(missing_ok=True)
        # uvloop closes a Unix server that nothing refers to, at the next garbage collection.
        loop = asyncio.get_running_loop()
        self._server = await loop.create_unix_server(lambda: _HubProtocol(self), str(path))
        self.heartbeat()

    def stop(self) -> None:
        self._flush()
        if self._heartbeats is not None:
            self._heartbeats.cancel()

    def heartbeat(self) -> None:
        if self._heartbeats is not None:
            self._heartbeats.cancel()
        self._heartbeats = asyncio.get_running_loop().call_later(
            HEARTBEAT_S, self._heartbeat_if_due
        )
        if self.transport is not None:
            self._last_heartbeat = now_us(), self.messages, self.cap_client.session
            self._step(lambda: self.cap_client.heartbeat(now_us()))

    def _heartbeat_if_due(self) -> None:
        cap_client, (at_us, messages, session) = self.cap_client, self._last_heartbeat
        if (
            cap_client.expiry.valid_us == FOREVER
            and cap_client.confirmed_us >= at_us
            and (messages, session) == (self.messages, cap_client.session)
            and now_us() < at_us + _QUIET_HEARTBEAT_S * 1e6
        ):
            self._heartbeats = asyncio.get_running_loop().call_later(
                HEARTBEAT_S, self._heartbeat_if_due
            )
        else:
            self.heartbeat()

    def receive(self, frame: bytes) -> None:
        for envelope in envelopes.decode(frame):
            self.messages += isinstance(envelope, envelopes.Sequenced)
            self._step(lambda envelope=envelope: self.cap_client.receive(envelope, now_us()))  # type: ignore[misc]

    def _step(self, action: Callable[[], list[Message]]) -> None:
        session = self.cap_client.session
        received = action()
        if self.cap_client.session != session:
            self._on_new_session()
        for message in received:
            self.runtime.system.tell(message)
        self._plan_flush()

    def send(self, message: Message) -> None:
        if isinstance(message.to, str) and message.to.startswith("cap/"):
            self.messages += 1
            self.cap_client.send(message)
            self._plan_flush()

    def _plan_flush(self) -> None:
        if self.cap_client.envelopes and not self._flush_planned:
            self._flush_planned = True
            asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        self._flush_planned = False
        outgoing, self.cap_client.envelopes = self.cap_client.envelopes, []
        transport = self.transport
        # What is dropped here is missed at the next heartbeat, and the session starts over.
        if outgoing and transport is not None and transport.get_write_buffer_size() < 1 << 22:
            transport.write(framed(envelopes.encode(outgoing)))


class _HubProtocol(asyncio.Protocol):
    def __init__(self, hub_connection: HubConnection) -> None:
        self._hub_connection = hub_connection
        self._frames = Frames()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if self._hub_connection.transport is not None:
            self._hub_connection.transport.close()
        self._transport = self._hub_connection.transport = cast(asyncio.Transport, transport)
        self._hub_connection.heartbeat()

    def data_received(self, data: bytes) -> None:
        for frame in self._frames.feed(data):
            self._hub_connection.receive(frame)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._hub_connection.transport is self._transport:
            self._hub_connection.transport = None
