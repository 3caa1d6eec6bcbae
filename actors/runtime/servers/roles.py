"""Whether a server is the kind that `target_session_attrs` asks for."""

from pgbaton.actors.runtime.login.connector import OpenedBackend
from pgbaton.actors.runtime.servers.first_queries import ask
from pgbaton.protocol import wire
from pgbaton.protocol.relay.conversation import ServerState
from pgbaton.protocol.values import shared

# Only one server at a time can be the right one for these.
EXCLUSIVE_TARGETS = ("read-write", "primary")

_REPORTED = (b"in_hot_standby", b"default_transaction_read_only")
_QUERY = (
    b"SELECT CASE WHEN pg_catalog.pg_is_in_recovery() THEN 'on' ELSE 'off' END,"
    b" pg_catalog.current_setting('default_transaction_read_only')"
)


async def mismatch(opened: OpenedBackend, target: str, can_query: bool) -> str:
    """Why the server will not do, or nothing. Raises OSError or ProtocolError if it cannot say."""
    if target == "any":
        return ""
    values = [opened.parameters.get(name) for name in _REPORTED]
    if None in values:  # Before PostgreSQL 14.
        if not can_query:
            return "the server does not report whether it is a standby"
        values = await _ask(opened)
    standby, read_only = (value == b"on" for value in values)
    if target in EXCLUSIVE_TARGETS and standby:
        return "the server is a standby"
    if target == "read-write" and read_only:
        return "the server is read-only"
    if target == "standby" and not standby:
        return "the server is not a standby"
    if target == "read-only" and not (standby or read_only):
        return "the server is not read-only"
    return ""


async def _ask(opened: OpenedBackend) -> list[bytes | None]:
    query = await ask(opened.transport, ServerState(shared(opened.parameters), 1), _QUERY)
    if query.error or [len(row) for row in query.rows] != [len(_REPORTED)]:
        raise wire.ProtocolError(query.error_text or "malformed reply")
    return query.rows[0]
