"""Connections at rest as plain values, which travel beside their descriptors.

The two ends may run different releases. A new field needs a default; any other change raises
`VERSION`, and an upgrade between different versions is refused.
"""

import asyncio
from typing import Final

from msgspec import Struct

from pgbaton.actors.runtime.postgres.connector import OpenedBackend
from pgbaton.actors.runtime.proxy.client import ClientConnection, LeaseWork
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.route import Route
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.relay.statements import UNKNOWN_STATEMENT, Plan, Statement, shared_plan
from pgbaton.protocol.session.baseline import NO_BASELINE, Baseline
from pgbaton.protocol.session.values import parse_scope, shared
from pgbaton.protocol.sql import scan

VERSION: Final = 1
_ANOTHER_PROCESS: Final = -1  # Stands for a client's number, which means nothing here.
Items = dict[bytes, bytes]


class Packed(Struct, frozen=True, kw_only=True):
    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"  # They hold keys and clients' text.


class PackedPlan(Packed, frozen=True):
    body: bytes
    shape: bytes | None
    scope: Items | None


class PackedBackend(Packed, frozen=True):
    key: bytes
    address: tuple[str, int] | str
    parameters: Items
    settings: Items
    aliases: list[tuple[bytes, PackedPlan]]  # Least recently used first.
    to_close: list[bytes]
    aliases_made: int
    has_unnamed: bool
    was_used: bool
    baseline: Baseline = NO_BASELINE


class PackedClient(Packed, frozen=True):
    database: str
    pool_user: str
    user: str
    address: str
    key: bytes
    connected_us: int  # On the monotonic clock, which processes share.
    active_us: int
    aliases: bool
    startup_settings: Items
    settings: Items
    parameters: Items
    custom_names: set[bytes] | None
    named: dict[bytes, PackedPlan]
    unnamed: tuple[bytes, bytes | None] | None  # Its body, and how it was described.
    unread: bytes
    unchecked: bool = False


class _Inherited(asyncio.Transport):
    """As much of a transport as the reactor needs to adopt a descriptor."""

    def __init__(self, descriptor: int) -> None:
        super().__init__({"descriptor": descriptor})


def _pack_plan(plan: Plan) -> PackedPlan:
    return PackedPlan(plan.body, plan.shape, None if plan.scope is None else plan.scope.items)


def _unpack_plan(packed: PackedPlan) -> Plan:
    scope = None if packed.scope is None else shared(packed.scope)
    if packed.shape is None:
        return Plan(packed.body, None, scope)
    return shared_plan(packed.body, packed.shape, scope)


def _statement(body: bytes) -> Statement:
    return Statement(body, scan.effects_of(body[: body.index(b"\0")]))


def backend_can_move(backend: BackendConnection) -> bool:
    state = backend.state
    busy = state.owed or state.partial or state.reply_left or backend.query or backend.cancels
    unfit = backend.tls or state.in_doubt or backend.closing or backend.transport.is_closing()
    return not (busy or unfit or backend.transport.get_write_buffer_size()) and state.status == 73


def pack_backend(backend: BackendConnection) -> PackedBackend:
    """For one that `backend_can_move`. `backend.transport.detach()` then gives its descriptor."""
    state, cache = backend.state, backend.state.cache
    aliases, to_close = [], list(cache.to_close)
    for plan, alias in cache.aliases.items():
        if plan.scope is None or plan.shape is None:
            to_close.append(alias)  # Private to a client of this process.
        else:
            aliases.append((alias, _pack_plan(plan)))
    return PackedBackend(
        backend.key,
        backend.address,
        state.parameters.items,
        state.settings.items,
        aliases,
        to_close,
        cache.aliases_made,
        has_unnamed=state.unnamed is not None,
        was_used=backend.last_client != 0,
        baseline=backend.baseline,
    )


def unpack_backend(
    pool: PoolRuntime, number: int, packed: PackedBackend, descriptor: int
) -> BackendConnection:
    """Takes the descriptor over. The caller enters the backend in `pool.backends`."""
    transport = _Inherited(descriptor)
    opened = OpenedBackend(transport, packed.parameters, packed.key, packed.address, b"", {})
    backend = BackendConnection(pool, number, opened)
    state, cache = backend.state, backend.state.cache
    state.settings = shared(packed.settings)
    state.unnamed = UNKNOWN_STATEMENT if packed.has_unnamed else None
    cache.to_close.extend(packed.to_close)
    cache.aliases_made = packed.aliases_made
    for alias, plan in packed.aliases:
        cache.add(_unpack_plan(plan), alias)
    backend.baseline = packed.baseline
    backend.last_client = _ANOTHER_PROCESS if packed.was_used else 0
    return backend


def client_can_move(client: ClientConnection) -> bool:
    """Whether it holds no backend and is owed nothing. It may be waiting for a backend."""
    conversation, transport = client.conversation, client.transport
    going = client.left or client.hung_up or client.dismissed or transport.is_closing()
    midway = conversation.skipping or conversation.request_left or transport.get_write_buffer_size()
    return client.logged_in and not (client.holds_lease() or client.tls or going or midway)


def pack_client(client: ClientConnection) -> PackedClient:
    """For one that `client_can_move`."""
    conversation, unnamed = client.conversation, client.conversation.unnamed
    return PackedClient(
        client.pool.name,
        client.pool.user.username,
        client.user,
        client.address,
        client.key,
        client.connected_us,
        client.active_us,
        conversation.aliases,
        conversation.startup_settings.items,
        conversation.settings.items,
        conversation.parameters.items,
        conversation.custom_names,
        named={
            name: _pack_plan(statement.plan or Plan(statement.body, None, None))
            for name, statement in conversation.named.items()
        },
        unnamed=None if unnamed is None else (unnamed.body, unnamed.description),
        unread=conversation.peek_held(),
        unchecked=client.unchecked,
    )


def unpack_client(
    work: LeaseWork, route: Route, number: int, packed: PackedClient, descriptor: int
) -> ClientConnection:
    """Takes the descriptor over. Once the client has a session, `look_at_input` starts it."""
    conversation = Conversation(
        shared(packed.startup_settings),
        packed.aliases,
        route.settings.general.message_size_to_be_stream,
    )
    conversation.settings = shared(packed.settings)
    conversation.scope = parse_scope(conversation.settings)
    conversation.parameters = shared(packed.parameters)
    conversation.custom_names = packed.custom_names
    for name, plan in packed.named.items():
        statement = _statement(plan.body)
        statement.plan = _unpack_plan(plan)
        conversation.keep_named(name, statement)
    if packed.unnamed is not None:
        body, description = packed.unnamed
        conversation.unnamed = unnamed = _statement(body) if body else UNKNOWN_STATEMENT
        unnamed.description = description
    conversation.hold(packed.unread)
    client = ClientConnection(number, packed.key, route, _Inherited(descriptor), conversation, work)
    client.user, client.address = packed.user, packed.address
    client.connected_us, client.active_us = packed.connected_us, packed.active_us
    client.logged_in, client.unchecked = True, packed.unchecked
    return client
