"""Makes a backend forget another client's `currval` before a statement that may read it.

Each function returns the requests to send ahead of the client's.
"""

from pgbaton.protocol.relay import hidden
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.session.session_sql import FORGET_SEQUENCES, FORGET_UNUSED_SEQUENCES
from pgbaton.protocol.sql import effects as sql
from pgbaton.protocol.sql.effects import Effects


def may_read_foreign(c: Conversation, effects: Effects) -> bool:
    return bool(effects.flags & sql.SEQUENCES) and c.foreign_sequences_pipeline >= 0


def before_first_request(c: Conversation, server: ServerState, effects: Effects) -> bytes:
    if not may_read_foreign(c, effects) or c.foreign_sequences_pipeline != c.pipeline or c.unsynced:
        return b""
    c.foreign_sequences_pipeline = -1
    return hidden.query(server, FORGET_SEQUENCES)


def before_query(c: Conversation, server: ServerState, effects: Effects) -> bytes:
    if request := before_first_request(c, server, effects):
        return request
    if c.unsynced and not server.has_pipeline_blocks():
        return before_execute(c, server, effects)  # A Query of ours would commit the pipeline.
    return hidden.query(server, FORGET_UNUSED_SEQUENCES) if _take(c, server, effects) else b""


def before_execute(c: Conversation, server: ServerState, effects: Effects) -> bytes:
    return hidden.execute(server, FORGET_UNUSED_SEQUENCES) if _take(c, server, effects) else b""


def _take(c: Conversation, server: ServerState, effects: Effects) -> bool:
    """In a transaction that has failed, or may yet, our statement would fail too."""
    if not may_read_foreign(c, effects) or server.status == ord("E") or server.owes_ready():
        return False
    c.foreign_sequences_pipeline = -1
    return True
