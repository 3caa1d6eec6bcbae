"""SQL of our own among a client's requests. It returns no rows, and the client sees no reply.

From PostgreSQL 18, an Execute opens an implicit transaction block that only Sync or a Query of
several statements ends. So a hidden Execute must lie next to one of the client's own, or end its
transaction itself: a Query behind it would be acknowledged and never committed.
"""

from pgbaton.protocol import wire
from pgbaton.protocol.relay import slots
from pgbaton.protocol.relay.conversation import ServerState
from pgbaton.protocol.relay.statements import UNKNOWN_STATEMENT

_NO_PARAMETERS = bytes(2)
_NO_VALUES = bytes(6)
_ALL_ROWS = bytes(4)


def parse_bind_execute(name: bytes, sql: bytes) -> bytes:
    """With a statement and a portal both called `name`."""
    name += b"\0"
    return (
        wire.message(b"P", name + sql + b"\0" + _NO_PARAMETERS)
        + wire.message(b"B", name + name + _NO_VALUES)
        + wire.message(b"E", name + _ALL_ROWS)
    )


def _single_use_alias(server: ServerState) -> bytes:
    alias = server.cache.new_alias()
    server.cache.to_close.append(alias)
    return alias


def execute(server: ServerState, sql: bytes) -> bytes:
    """Requests that run `sql` inside the client's pipeline."""
    alias = _single_use_alias(server)
    server.owed.extend([slots.HIDDEN_PLAIN] * 4)
    return parse_bind_execute(alias, sql) + wire.message(b"C", b"P" + alias + b"\0")


def empty_parse(server: ServerState) -> bytes:
    """A request that does nothing, but that the server counts as work for Sync to commit."""
    server.owed.append(slots.HIDDEN_PLAIN)
    return wire.message(b"P", _single_use_alias(server) + b"\0\0" + _NO_PARAMETERS)


def query(server: ServerState, sql: bytes) -> bytes:
    """A Query of one statement, which has a transaction to itself unless the client has one."""
    server.owed.append(slots.HIDDEN_QUERY)
    server.unnamed = UNKNOWN_STATEMENT
    return wire.query(sql)
