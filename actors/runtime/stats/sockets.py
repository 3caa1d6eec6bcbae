"""Describes each connection of one process as a socket. It asks the kernel, so it is on demand."""

import contextlib
import socket
import struct
from collections.abc import Iterator

from msgspec.structs import replace

from pgbaton.actors.pool import state as phases
from pgbaton.actors.pool.view import ReadOnlyBackend, ReadOnlyPool
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.base.views import SocketEnds, SocketView
from pgbaton.actors.runtime.io.reactor import Channel
from pgbaton.actors.runtime.postgres.connector import Address
from pgbaton.actors.runtime.proxy.batching.batch import clients_of
from pgbaton.actors.runtime.proxy.client import ClientConnection, client_of
from pgbaton.actors.runtime.proxy.replication import LoginSocket, Tunnel
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.runtime.stats.reports import RuntimeView
from pgbaton.actors.session.lease import LeaseState
from pgbaton.protocol.session.values import Values
from pgbaton.protocol.startup import Startup

_CREDENTIALS = struct.Struct("iII")
_SHOWN = (
    "application_name",
    "client_encoding",
    "standard_conforming_strings",
    "DateStyle",
    "TimeZone",
)


def is_being_cancelled(backend: BackendConnection) -> bool:
    client = client_of(backend)
    return client is not None and client.lease == LeaseState.CANCELLING


def is_due_a_probe(pool: ReadOnlyPool, backend: ReadOnlyBackend) -> bool:
    return now_us() - backend.checked_us > pool.idle_check_us


def unix_peer(connection: socket.socket) -> tuple[int, int]:
    """The process id and user id at the other end of a Unix socket."""
    found = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, uid, _ = _CREDENTIALS.unpack(found)
    return pid, uid


def ends_of(connection: socket.socket, address: str, unix_port: int) -> SocketEnds:
    """`address` is the other end's as logs spell it, which a PROXY header may have given."""
    host, _, port = address.rpartition(":")
    ends = SocketEnds(connection.fileno(), "unix", unix_port, "unix", unix_port)
    if port.isdigit():
        ends.host, ends.port = host.strip("[]"), int(port)
    with contextlib.suppress(OSError):  # It may have just closed.
        if connection.family == socket.AF_UNIX:
            ends.process_id = unix_peer(connection)[0]
        else:
            ends.local_host, ends.local_port = connection.getsockname()[:2]
    return ends


def _channel_ends(channel: Channel, address: str, unix_port: int) -> SocketEnds:
    with channel.borrowed_socket() as connection:
        return ends_of(connection, address, unix_port)


def _spelt(address: Address) -> str:
    return "unix" if isinstance(address, str) else "{}:{}".format(*address)


def _parameters(values: Values) -> dict[str, str]:
    return {name: values.items.get(name.encode(), b"").decode(errors="replace") for name in _SHOWN}


def _server_number(runtime: RuntimeView, connection: BackendConnection) -> int:
    worker_id = runtime.registry.worker_id
    return connection.serial * worker_id.count + worker_id.index if worker_id else connection.serial


def _client(
    runtime: RuntimeView, client: ClientConnection, waiting_since: dict[int, int]
) -> SocketView:
    now, conversation = now_us(), client.conversation
    backend = client.backend or client.batch_backend
    is_queued = client.waiting or not client.logged_in
    state = "active" if backend else "waiting" if is_queued else "idle"
    return SocketView(
        kind="client",
        number=client.number,
        user=client.user,
        database=client.pool.name,
        state=state,
        ends=_channel_ends(client.transport, client.address, client.pool.general.port),
        age_us=now - client.connected_us,
        quiet_us=now - client.active_us,
        waited_us=now - waiting_since.get(client.number, now),
        partner=_server_number(runtime, backend) if backend else 0,
        tls=client.tls,
        parameters=_parameters(conversation.parameters),
        statements=len(conversation.named),
        bytes_held=conversation.held_size,
        message_left=conversation.request_left,
        bytes_unsent=client.transport.get_write_buffer_size(),
    )


def _server_state(connection: BackendConnection, record: ReadOnlyBackend) -> str:
    if is_being_cancelled(connection):
        return "being_canceled"
    if record.phase == phases.IDLE:
        return "used" if is_due_a_probe(connection.pool.view, record) else "idle"
    return "active" if record.phase == phases.LEASED else "tested"


def _server(
    runtime: RuntimeView, connection: BackendConnection, record: ReadOnlyBackend
) -> SocketView:
    now, pool, client = now_us(), connection.pool, next(iter(clients_of(connection)), None)
    ends = _channel_ends(
        connection.transport, _spelt(connection.address), pool.database.server_port
    )
    ends.process_id = connection.process_id
    return SocketView(
        kind="server",
        number=_server_number(runtime, connection),
        user=pool.credentials.server_user,
        database=pool.name,
        state=_server_state(connection, record),
        ends=ends,
        age_us=now - record.opened_us,
        quiet_us=now - max(record.since_us, client.active_us if client else 0),
        outdated=record.epoch != pool.view.epoch,
        partner=client.number if client else 0,
        tls=connection.tls,
        parameters=_parameters(connection.state.parameters),
        statements=len(connection.state.cache.aliases),
        bytes_held=len(connection.state.partial),
        message_left=connection.state.reply_left,
        bytes_unsent=connection.transport.get_write_buffer_size(),
    )


def login_view(number: int, startup: Startup, login: LoginSocket, unix_port: int) -> SocketView:
    """Of a client that has no session."""
    application = startup.settings.get(b"application_name", b"")
    return SocketView(
        kind="client",
        number=number,
        user=startup.user,
        database=startup.database,
        state="idle",
        ends=ends_of(login.transport.get_extra_info("socket"), login.address, unix_port),
        tls=login.tls,
        parameters={"application_name": application.decode(errors="replace")},
        bytes_unsent=login.transport.get_write_buffer_size(),
    )


def listener_view(listener: socket.socket, port: int) -> SocketView:
    host = "unix" if listener.family == socket.AF_UNIX else listener.getsockname()[0]
    ends = SocketEnds(listener.fileno(), host, port, host, port)
    return SocketView(kind="pooler", number=0, user="", database="", state="", ends=ends)


def _both_sides(tunnel: Tunnel) -> Iterator[SocketView]:
    pool, backend, age_us = tunnel.pool, tunnel.backend, now_us() - tunnel.opened_us
    if tunnel.login.transport.is_closing() or (backend and backend.transport.is_closing()):
        return
    client = replace(
        login_view(tunnel.number, tunnel.startup, tunnel.login, pool.general.port),
        replication="logical" if tunnel.startup.logical else "physical",
        state="active" if backend else "waiting",
        partner=tunnel.number if backend else 0,
        age_us=age_us,
        quiet_us=age_us,  # Its requests are not read.
    )
    yield client
    if backend is not None:
        connection = backend.transport.get_extra_info("socket")
        ends = ends_of(connection, _spelt(backend.address), pool.database.server_port)
        yield replace(
            client,
            kind="server",
            user=pool.credentials.server_user,
            ends=replace(ends, process_id=int.from_bytes(backend.key[:4])),
            tls=backend.tls,
            bytes_unsent=backend.transport.get_write_buffer_size(),
        )


async def sockets_of(runtime: RuntimeView) -> list[SocketView]:
    pools = runtime.pools.values()
    since = {waiter.session: waiter.since_us for pool in pools for waiter in pool.view.waiters}
    found = [
        _client(runtime, client, since)
        async for client in in_slices(runtime.clients.values())
        if not client.transport.closing
    ]
    async for connection in in_slices(
        connection for pool in pools for connection in pool.backends.values()
    ):
        record = connection.pool.view.backends.get(connection.number)
        if (
            record is not None
            and record.phase != phases.CLOSING
            and not connection.transport.closing
        ):
            found.append(_server(runtime, connection, record))
    return found + [view for tunnel in runtime.tunnels.every() for view in _both_sides(tunnel)]
