"""Replication connections: each gets a backend of its own, and bytes pass unread."""

import asyncio
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from pgbaton.actors.caps.clients import REPLICATION
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.io.sockets import tune
from pgbaton.actors.runtime.postgres.connector import ConnectFailed, OpenedBackend, send_cancel
from pgbaton.actors.runtime.postgres.selection import Login, Servers
from pgbaton.actors.runtime.proxy.dialect import LoginInfo
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.protocol import peer_keys, wire
from pgbaton.protocol.startup import CancelRequest, Startup

# How long one side may take to read what was left for it when the other closed.
_DRAIN_S = 30.0


class LoginSocket(LoginInfo, Protocol):
    @property
    def transport(self) -> asyncio.Transport: ...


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
        self, pool: PoolRuntime, key: bytes, startup: Startup, login: LoginSocket, rest: bytes
    ) -> None:
        self.pool = pool
        self.key = key
        self.number = int.from_bytes(key[:4])
        self.startup = startup
        self.login = login
        self.opened_us = now_us()
        self.backend: OpenedBackend | None = None
        self.ended = asyncio.Event()
        self.end_reason = "the replication connection ended"
        self._client = _End(login.transport, rest, self.ended.set)

    async def run(self, servers: Servers, login: Login) -> None:
        client = self._client.own
        try:
            self.backend = backend = await servers.open(self.pool, login)
            if not (client.is_closing() or backend.transport.is_closing()):
                self._join(backend)
                await self.ended.wait()
        except ConnectFailed as failure:
            dialect = self.pool.dialect
            dialect.backend_failed(self.pool, failure, "replication: ")
            sqlstate, self.end_reason = dialect.login_error(failure)
            if not client.is_closing():
                client.write(dialect.fatal(sqlstate, self.end_reason))
        finally:
            _close(client)
            if self.backend is not None:
                _close(self.backend.transport)

    def _join(self, backend: OpenedBackend) -> None:
        tune(backend.transport, self.pool.general)
        login_reply = [
            wire.message(b"S", b"%b\0%b\0" % each) for each in backend.parameters.items()
        ]
        login_reply += wire.message(b"K", self.key), wire.message(b"Z", b"I"), backend.rest
        server = _End(backend.transport, b"".join(login_reply), self.ended.set)
        self._client.join(backend.transport)
        server.join(self._client.own)


def _close(transport: asyncio.Transport) -> None:
    transport.close()
    if transport.get_write_buffer_size():
        asyncio.get_running_loop().call_later(_DRAIN_S, transport.abort)


def _login(pool: PoolRuntime, startup: Startup) -> Login:
    try:
        asked = {name.decode(): value.decode() for name, value in startup.settings.items()}
    except UnicodeDecodeError:
        raise wire.ProtocolError("a startup parameter is not valid UTF-8", "22021") from None
    if "" in asked:
        raise wire.ProtocolError("a startup parameter has no name", "42601")
    kind = {"replication": "database" if startup.logical else "true"}
    parameters = pool.login_parameters | asked | pool.route.imposed_settings | kind
    return replace(Login.of(pool), parameters=parameters)


class Tunnels:
    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._open: dict[bytes, Tunnel] = {}  # By the key that the client was given.

    def admit(self, pool: PoolRuntime, startup: Startup, login: LoginSocket, rest: bytes) -> None:
        """Raises ProtocolError to refuse."""
        limit = pool.general.max_replication_connections
        if pool.client_counts.total(REPLICATION) >= limit:
            text = f"too many replication connections (max_replication_connections is {limit})"
            raise wire.ProtocolError(text, "53300")
        server_login = _login(pool, startup)
        # Above any real process id, and below those of pooled clients.
        key = wire.int32(1 << 29 | secrets.randbits(29))
        key += secrets.token_bytes(32 if startup.minor_version >= 2 else 4)
        key = peer_keys.stamped(key, pool.general.peer_id)
        self._open[key] = tunnel = Tunnel(pool, key, startup, login, rest)
        pool.dialect.replication_began(pool, login, startup)
        running = spawn(tunnel.run(self._servers, server_login))
        pool.client_counts.add(REPLICATION, 1)
        running.add_done_callback(lambda _: self._forget(key))

    def _forget(self, key: bytes) -> None:
        tunnel = self._open.pop(key)
        pool = tunnel.pool
        pool.client_counts.add(REPLICATION, -1)
        pool.dialect.unpooled_left(pool.general, tunnel.login, tunnel.startup, tunnel.end_reason)

    def cancel(self, request: CancelRequest, done: Callable[[], None]) -> bool:
        """False if the key is no tunnel's, and then `done` is not called."""
        tunnel = self._open.get(wire.int32(request.process_id) + request.secret)
        if tunnel is None or (backend := tunnel.backend) is None:
            return False

        async def forward() -> None:
            timeout_s = tunnel.pool.connect_timeout_s
            await send_cancel(backend.address, backend.key, timeout_s, backend.encryption)
            done()

        spawn(forward())
        return True

    def every(self) -> list[Tunnel]:
        return list(self._open.values())

    def count(self) -> int:
        return len(self._open)

    def pools(self) -> set[PoolRuntime]:
        return {tunnel.pool for tunnel in self._open.values()}

    def end(self, pools: set[PoolRuntime]) -> None:
        for tunnel in self._open.values():
            if tunnel.pool in pools:
                tunnel.ended.set()
