"""Keeps our records equal to the server's as each request succeeds, fails or is skipped."""

import re

from pgbaton.protocol import wire
from pgbaton.protocol.relay import resets, slots
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.slots import Slot
from pgbaton.protocol.relay.statements import (
    ALIAS_PREFIX,
    UNKNOWN_STATEMENT,
    Statement,
    shape_of,
    shared_plan,
    with_parameter_types,
)
from pgbaton.protocol.sql import effects as sql

_ALIAS = re.compile(re.escape(ALIAS_PREFIX) + rb"\d+")


def succeeded(c: Conversation, server: ServerState, slot: Slot, reply: bytes) -> None:
    kind = slot.kind
    if slot.blocks:
        c.blockers -= 1
    if kind in (slots.PARSE_UNNAMED, slots.CLOSE_UNNAMED, slots.REPREPARE_UNNAMED):
        c.unnamed_changes -= 1
    elif kind == slots.DESCRIBE_UNNAMED:
        if slot.statement is not None:
            slot.statement.description = reply
    elif kind == slots.QUERY:
        if slot.count < 0:
            c.unnamed_changes -= 1
    elif kind in (slots.PARSE_NAMED, slots.CLOSE_NAMED):
        c.changes -= 1
        if c.prepared_in_sql:
            _free_sql_name(c, slot.name)
    elif kind == slots.LEARN_SHAPE:
        c.changes -= 1
        _share(server, slot, shape_of(reply))
    elif kind == slots.VERIFY_SHAPE:
        assert slot.plan is not None
        if slot.plan.shape not in (None, shape_of(reply)):
            c.shape_changed = True
            _forget_reprepared(server, slot)


def _share(server: ServerState, slot: Slot, shape: bytes) -> None:
    statement, private = slot.statement, slot.plan
    assert statement is not None and private is not None
    # With the types as first resolved, so that preparing it again cannot change them.
    body = with_parameter_types(private.body, slot.data) if slot.data else private.body
    statement.plan = plan = shared_plan(body, shape, private.scope)
    statement.body = plan.body
    server.cache.move(private, plan)


def _forget_reprepared(server: ServerState, slot: Slot) -> None:
    assert slot.plan is not None
    if slot.count:
        server.cache.discard(slot.plan)
    else:
        server.unnamed = UNKNOWN_STATEMENT


def _undo(c: Conversation, server: ServerState, slot: Slot, skipped: bool) -> None:
    kind = slot.kind
    if slot.blocks:
        c.blockers -= 1
    if kind in (slots.PARSE_UNNAMED, slots.CLOSE_UNNAMED) or (
        kind == slots.QUERY and slot.count < 0
    ):
        # A Parse that fails has already destroyed its predecessor.
        _undo_unnamed(c, server, slot.statement, slot.previous if skipped else None)
    elif kind == slots.REPREPARE_UNNAMED:
        c.unnamed_changes -= 1
        server.unnamed = UNKNOWN_STATEMENT
    elif kind == slots.PARSE_NAMED:
        assert slot.name is not None and slot.plan is not None
        c.changes -= 1
        c.drop_named(slot.name[: sql.NAME_LIMIT])
        server.cache.discard(slot.plan)
    elif kind == slots.LEARN_SHAPE:
        c.changes -= 1
    elif kind == slots.CLOSE_NAMED:
        assert slot.name is not None
        c.changes -= 1
        if slot.previous is not None:
            c.keep_named(slot.name, slot.previous)
    elif kind == slots.REPREPARE:
        assert slot.plan is not None
        server.cache.discard(slot.plan)
    elif kind == slots.VERIFY_SHAPE:
        _forget_reprepared(server, slot)
    elif kind in (slots.CLOSE_UNUSED, slots.LEND_NAME):
        assert slot.name is not None
        server.cache.to_close.append(slot.name)
        if kind == slots.LEND_NAME:
            (c.lent or {}).pop(slot.name, None)
            c.query_refused = bool(slot.count) and not skipped


def _undo_unnamed(
    c: Conversation, server: ServerState, made: Statement | None, restored: Statement | None
) -> None:
    c.unnamed_changes -= 1
    for later in server.owed:
        if later.kind in (slots.PARSE_UNNAMED, slots.CLOSE_UNNAMED) or (
            later.kind == slots.QUERY and later.count < 0
        ):
            later.previous = restored  # A later pipeline has replaced it already.
            return
    c.unnamed = restored
    server.unnamed = UNKNOWN_STATEMENT


def failed(c: Conversation, server: ServerState, error: bytes) -> bytes:
    """Accounts for an ErrorResponse, and returns it as the client should see it."""
    fields = wire.error_fields(error[wire.HEADER_SIZE :])
    owed = server.owed
    if not owed or fields.get(b"V", fields.get(b"S")) in (b"FATAL", b"PANIC"):
        c.saw_fatal = server.in_doubt = True
    else:
        slot = owed[0]
        if slot.kind == slots.QUERY and slot.hidden:
            text = fields.get(b"M", b"").decode(errors="replace")
            raise wire.ProtocolError(f"{text}, in a statement of the connection pooler")
        error = _for_client(server, slot, fields) or error
        _skip_after_error(c, server)
    c.record_error(wire.error_fields(error[wire.HEADER_SIZE :]).get(b"C", b""))
    return error


def _for_client(server: ServerState, slot: Slot, fields: dict[bytes, bytes]) -> bytes | None:
    if slot.kind == slots.FORCED_ERROR and fields.get(b"C") == b"26000":
        return slot.data
    if slot.insertions and fields.get(b"P", b"").isdigit():
        fields[b"P"] = b"%d" % resets.original_position(slot, int(fields[b"P"]))
        return wire.error_from_fields(fields)
    name = slot.name
    if name is None or b"M" not in fields:
        return None
    if fields.get(b"C") == b"26000" and slot.statement is not None:
        server.in_doubt = True  # Something out of our sight dropped an alias.
    fields[b"M"] = _ALIAS.sub(lambda _: name, fields[b"M"])
    return wire.error_from_fields(fields)


def _skip_after_error(c: Conversation, server: ServerState) -> None:
    owed = server.owed
    was_copying, c.copying = c.copying, False
    if owed[0].kind in (slots.SYNC, slots.QUERY):
        if any(slot.kind == slots.SYNC_IN_COPY for slot in owed):
            server.in_doubt = True  # Those Syncs may yet be answered.
            end_copy(server)
        return
    failing = owed.popleft()
    skipped = []
    while owed and owed[0].kind != slots.SYNC:
        skipped.append(owed.popleft())
    for slot in reversed(skipped):
        _undo(c, server, slot, True)
    _undo(c, server, failing, False)
    c.shape_changed = False
    c.skipping = not owed
    if any(slot.kind == slots.SYNC_IN_COPY for slot in skipped):
        # If COPY failed before it read those Syncs they will be answered after all. A fence
        # behind the next Sync tells when the last ReadyForQuery has come.
        if not owed:
            c.ready_in_doubt = True
        elif len(owed) > 1 and owed[1].kind == slots.FENCE:
            owed.popleft()
        else:
            server.in_doubt = True
    elif was_copying:
        c.fence_after_sync = False


def begin_copy(c: Conversation, server: ServerState) -> None:
    """The server ignores each Sync that it reads before the data ends."""
    owed = server.owed
    c.copying = True
    for index in range(1, len(owed)):
        if owed[index].kind == slots.COPY_END:
            del owed[index]
            c.copying = False
            break
        if owed[index].kind == slots.SYNC:
            owed[index] = Slot(slots.SYNC_IN_COPY)
    if owed and owed[0].kind == slots.EXECUTE and not any(s.kind == slots.SYNC for s in owed):
        c.unsynced = True


def end_copy(server: ServerState) -> None:
    owed = server.owed
    while len(owed) > 1 and owed[1].kind == slots.SYNC_IN_COPY:
        del owed[1]


def completed(c: Conversation, server: ServerState, tag: bytes) -> None:
    """Follows SQL that makes or drops prepared statements."""
    if tag in (b"DEALLOCATE ALL", b"DISCARD ALL"):
        c.drop_all_named()
        c.prepared_in_sql = ()
        c.lent = None
        server.cache.forget_all()
        if tag == b"DISCARD ALL" and server.owed and server.owed[0].data == tag:
            c.discarded_at = (c.queries + 1, c.errors)
    elif tag in (b"DEALLOCATE", b"PREPARE") and server.owed:
        slot = server.owed[0]
        if slot.effects is None:
            return
        earlier = slot.data or b""  # The first letter of each such tag so far.
        slot.data = earlier + tag[:1]
        names = slot.effects.prepared if tag == b"PREPARE" else slot.effects.deallocated
        for name in names[earlier.count(tag[:1]) :][:1]:
            if tag == b"PREPARE":
                c.prepared_in_sql += (name,)
            else:
                _free_sql_name(c, name)
                c.drop_named(name)
                (c.lent or {}).pop(name, None)


def _free_sql_name(c: Conversation, name: bytes | None) -> None:
    c.prepared_in_sql = tuple([each for each in c.prepared_in_sql if each != name])
