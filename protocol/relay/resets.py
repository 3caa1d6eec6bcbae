"""Makes RESET return to the client's startup value rather than to the backend's default.

Hidden statements follow the client's own in the same transaction, so they share its fate.
"""

from pgbaton.protocol import wire
from pgbaton.protocol.relay import hidden, slots
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.slots import Slot
from pgbaton.protocol.session import session_sql
from pgbaton.protocol.sql.effects import EVERYTHING, Effects, Reset, read_as
from pgbaton.protocol.sql.encodings import character_count, without_false_backslashes
from pgbaton.protocol.sql.tokens import tokens


def _restoring(c: Conversation, reset: Reset) -> list[bytes]:
    startup = c.startup_settings.items
    if reset.name == EVERYTHING:
        names = sorted(startup, key=lambda name: name in session_sql.IDENTITY)
    elif reset.name == b"all":
        names = [name for name in startup if name not in session_sql.IDENTITY]
    else:
        names = [reset.name] if reset.name in startup else []
    return [session_sql.set_sql(name, startup[name], reset.local) for name in names]


def after_execute(c: Conversation, server: ServerState, effects: Effects) -> bytes:
    statements = [sql for reset in effects.resets for sql in _restoring(c, reset)]
    if statements and is_lone_discard(effects):
        statements = [b"BEGIN", *statements, b"COMMIT"]  # It has committed, and so must these.
    return b"".join([hidden.execute(server, sql) for sql in statements])


def is_lone_discard(effects: Effects) -> bool:
    return effects.statement_count == 1 and [r.name for r in effects.resets] == [EVERYTHING]


def discard_as_pipeline(
    c: Conversation, server: ServerState, effects: Effects, slot: Slot
) -> bytes:
    """DISCARD ALL must be alone in a Query, but not in a pipeline. The caller adds the Sync."""
    server.owed.extend([slots.HIDDEN_PLAIN, slots.HIDDEN_PLAIN, slot])
    return hidden.parse_bind_execute(b"", b"DISCARD ALL") + after_execute(c, server, effects)


def rewritten_query(
    c: Conversation, server: ServerState, effects: Effects, sql: bytes, slot: Slot
) -> bytes | None:
    reported = c.parameters.items
    encoding = reported.get(b"client_encoding", b"UTF8")
    # A request still in flight may change how this one is read.
    if effects.ambiguous and not server.owed and not c.unsynced:
        escapes = reported.get(b"standard_conforming_strings") == b"off"
        effects = read_as(without_false_backslashes(sql, encoding), escapes)
    if effects.statement_count == 1 and (c.unsynced or c.mixed) and server.has_pipeline_blocks():
        return _as_one_statement(c, effects, sql, slot)
    pieces = []
    ours = [False] * effects.statement_count
    insertions = []
    position = characters = added = 0
    for reset in effects.resets:
        statements = _restoring(c, reset)
        if not statements or reset.name == EVERYTHING:
            continue
        text = b"".join([b"; " + statement for statement in statements])
        pieces += [sql[position : reset.end], text]
        characters += character_count(sql[position : reset.end], encoding)
        position = reset.end
        ours[reset.ordinal + added + 1 : reset.ordinal + added + 1] = [True] * len(statements)
        added += len(statements)
        insertions.append((characters, len(text)))
    if not pieces:
        return None
    slot.hidden_statements = ours[::-1]
    slot.insertions = insertions
    return wire.query(b"".join(pieces) + sql[position:])


def _as_one_statement(c: Conversation, effects: Effects, sql: bytes, slot: Slot) -> bytes | None:
    """A Query of several would commit the implicit block that the client's pipeline has opened."""
    statements = [each for reset in effects.resets for each in _restoring(c, reset)]
    if not statements or is_lone_discard(effects):
        return None
    slot.tag = next(token.text for token in tokens(sql) if token.text != b";").upper()
    return wire.query(session_sql.as_one_statement([sql, *statements]))


def original_position(slot: Slot, position: int) -> int:
    """An error's position in a rewritten Query, as it is in the client's text."""
    for offset, size in slot.insertions or ():
        if position > offset:
            position = max(position - size, offset)
    return position
