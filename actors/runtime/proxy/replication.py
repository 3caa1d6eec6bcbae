"""Replication connections: each gets a backend of its own, and bytes pass unread."""

import asyncio
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from pgbaton.actors.caps.clients import REPLICATION
from pgbaton.actors.runtime.auth.login_context import Caller
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.io.sockets import tune
from pgbaton.actors.runtime.postgres.connector import ConnectFailed, OpenedBackend, send_cancel
from pgbaton.actors.runtime.postgres.selection import Login, Servers
from pgbaton.protocol import peer_keys, wire
from pgbaton.protocol.startup import CancelRequest, Startup

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.pool_runtime import Site


# How long one side may take to read what was left for it when the other closed.
_DRAIN_S = 30.0


class _End(asyncio.Protocol):
    """Hands what one socket receives to the other, and stops reading while that one is full."""

    def __init__(self, own: asyncio.Transport, early: bytes, lost: Callable[[], None]) -> None:
        self.own = own
        self.other: asyncio.Transport | None = None
        self._early = early
        self._lost = lost
        own.set_protocol(self)

    def join(self, other: asyncio.Transport) -> None:
        self.other = other
        self.own.resume_reading()
        early, self._early = self._early, b""
        self.data_received(early)

    def data_received(self, data: bytes) -> None:
        if self.other is None:
            self._early += data
            self.own.pause_reading()
        elif data and not self.other.is_closing():
            self.other.write(data)

    def pause_writing(self) -> None:
        if self.other is not None and not self.other.is_closing():
            self.other.pause_reading()

    def resume_writing(self) -> None:
        if self.other is not None and not self.other.is_closing():
            self.other.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost()


class Tunnel:
    def __init__(
        self, site: "Site", key: bytes, startup: Startup, caller: Caller, rest: bytes
    ) -> None:
        self.site = site
        self.key = key
        self.number = int.from_bytes(key[:4])
        self.startup = startup
        self.caller = caller
        self.opened_us = now_us()
        self.backend: OpenedBackend | None = None
        self.ended = asyncio.Event()
        self.end_reason = "the replication connection ended"
        self._client = _End(caller.transport, rest, self.ended.set)

    async def run(self, servers: Servers, login: Login) -> None:
        client = self._client.own
        try:
            self.backend = backend = await servers.open(self.site, login)
            if not (client.is_closing() or backend.transport.is_closing()):
                self._join(backend)
                await self.ended.wait()
        except ConnectFailed as failure:
            wording = self.site.wording
            wording.backend_failed(self.site, failure, "replication: ")
            sqlstate, self.end_reason = wording.login_error(failure)
            if not client.is_closing():
                client.write(wording.fatal(sqlstate, self.end_reason))
        finally:
            _close(client)
            if self.backend is not None:
                _close(self.backend.transport)

    def _join(self, backend: OpenedBackend) -> None:
        tune(backend.transport, self.site.general)
        greeting = [wire.message(b"S", b"%b\0%b\0" % each) for each in backend.parameters.items()]
        greeting += wire.message(b"K", self.key), wire.message(b"Z", b"I"), backend.rest
        server = _End(backend.transport, b"".join(greeting), self.ended.set)
        self._client.join(backend.transport)
        server.join(self._client.own)


def _close(transport: asyncio.Transport) -> None:
    transport.close()
    if transport.get_write_buffer_size():
        asyncio.get_running_loop().call_later(_DRAIN_S, transport.abort)


def _login(site: "Site", startup: Startup) -> Login:
    try:
        asked = {name.decode(): value.decode() for name, value in startup.settings.items()}
    except UnicodeDecodeError:
        raise wire.ProtocolError("a startup parameter is not valid UTF-8", "22021") from None
    if "" in asked:
        raise wire.ProtocolError("a startup parameter has no name", "42601")
    kind = {"replication": "database" if startup.logical else "true"}
    parameters = site.login_parameters | asked | site.imposed_settings | kind
    return replace(Login.of(site), parameters=parameters)


class Tunnels:
    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._open: dict[bytes, Tunnel] = {}  # By the key that the client was given.

    def admit(self, site: "Site", startup: Startup, caller: Caller, rest: bytes) -> None:
        """Raises ProtocolError to refuse."""
        limit = site.general.max_replication_connections
        if site.headcount.total(REPLICATION) >= limit:
            text = f"too many replication connections (max_replication_connections is {limit})"
            raise wire.ProtocolError(text, "53300")
        login = _login(site, startup)
        # Above any real process id, and below those of pooled clients.
        key = wire.int32(1 << 29 | secrets.randbits(29))
        key += secrets.token_bytes(32 if startup.minor_version >= 2 else 4)
        key = peer_keys.stamped(key, site.general.peer_id)
        self._open[key] = tunnel = Tunnel(site, key, startup, caller, rest)
        site.wording.replication_began(site, caller, startup)
        running = spawn(tunnel.run(self._servers, login))
        site.headcount.add(REPLICATION, 1)
        running.add_done_callback(lambda _: self._forget(key))

    def _forget(self, key: bytes) -> None:
        tunnel = self._open.pop(key)
        site = tunnel.site
        site.headcount.add(REPLICATION, -1)
        site.wording.unpooled_left(site.general, tunnel.caller, tunnel.startup, tunnel.end_reason)

    def cancel(self, request: CancelRequest, done: Callable[[], None]) -> bool:
        """False if the key is no tunnel's, and then `done` is not called."""
        tunnel = self._open.get(wire.int32(request.process_id) + request.secret)
        if tunnel is None or (backend := tunnel.backend) is None:
            return False

        async def forward() -> None:
            timeout_s = tunnel.site.connect_timeout_s
            await send_cancel(backend.address, backend.key, timeout_s, backend.encryption)
            done()

        spawn(forward())
        return True

    def every(self) -> list[Tunnel]:
        return list(self._open.values())

    def count(self) -> int:
        return len(self._open)

    def sites(self) -> "set[Site]":
        return {tunnel.site for tunnel in self._open.values()}

    def end(self, sites: "set[Site]") -> None:
        for tunnel in self._open.values():
            if tunnel.site in sites:
                tunnel.ended.set()
