"""Whether a server is a primary or a standby, and so suits `target_session_attrs`."""

from typing import NamedTuple

from pgbaton.actors.runtime.postgres.client import InternalClient
from pgbaton.actors.runtime.postgres.connector import Address, OpenedBackend
from pgbaton.protocol import wire
from pgbaton.protocol.session.values import Values

# Only one server at a time can be the right one for these.
EXCLUSIVE_TARGETS = ("read-write", "primary")

IN_HOT_STANDBY = b"in_hot_standby"
_REPORTED = (IN_HOT_STANDBY, b"default_transaction_read_only")
_QUERY = (
    b"SELECT CASE WHEN pg_catalog.pg_is_in_recovery() THEN 'on' ELSE 'off' END,"
    b" pg_catalog.current_setting('default_transaction_read_only')"
)


class SeenRole(NamedTuple):
    address: Address
    standby: bool
    at_us: int  # On the monotonic clock, which processes share.

    def after_use(self, address: Address, reported: Values, used_us: int) -> "SeenRole":
        """A promotion opens no backend, so only those that were in use have heard of it."""
        is_newer = address == self.address and used_us > self.at_us
        is_primary = reported.items.get(IN_HOT_STANDBY) == b"off"
        return (
            SeenRole(address, False, used_us) if self.standby and is_newer and is_primary else self
        )


async def is_standby(opened: OpenedBackend) -> bool | None:
    """None if the server does not say. Raises OSError or ProtocolError if it is lost."""
    value = opened.parameters.get(IN_HOT_STANDBY)
    if value is None and opened.parameters.get(b"server_version", b"").startswith(b"13"):
        query = await InternalClient(opened).query(_QUERY)
        value = query.rows[0][0] if query.rows and query.rows[0] else None
    return None if value is None else value == b"on"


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
    query = await InternalClient(opened).query(_QUERY)
    if query.error or [len(row) for row in query.rows] != [len(_REPORTED)]:
        raise wire.ProtocolError(query.error_text or "malformed reply")
    return query.rows[0]
