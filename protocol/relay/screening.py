"""Requests that the operator has forbidden, and that end the session."""

from pgbaton.protocol import wire
from pgbaton.protocol.relay.conversation import Conversation

_LARGEST_MESSAGE = 1 << 30  # PostgreSQL's own limit, which always holds.


def set_rules(c: Conversation, max_size: int, refuses_queries: bool) -> None:
    """A `max_size` of 0 is no limit."""
    c.max_size = max_size if max_size <= _LARGEST_MESSAGE else 0
    c.refuses_queries = refuses_queries
    c.screened = bool(c.max_size or refuses_queries)


def objection(c: Conversation, kind: int, size: int) -> wire.BadRequest | None:
    if 0 < c.max_size < size:
        return wire.BadRequest(f"a message of {size} bytes exceeds max_packet_size ({c.max_size})")
    if c.refuses_queries and kind == 81:
        return wire.BadRequest("PQexec disallowed")
    return None
