"""Client to server: frames the input, and queues a slot for each reply it will cause."""

from pgbaton.protocol import octets, queues, wire
from pgbaton.protocol.relay import hidden, renaming, resets, screening, sequences, slots
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.slots import Slot
from pgbaton.protocol.relay.statements import MISSING_ALIAS, UNKNOWN_STATEMENT
from pgbaton.protocol.sql import effects as sql
from pgbaton.protocol.sql import scan
from pgbaton.protocol.sql.effects import Effects

_SYNC = Slot(slots.SYNC)
_QUERY = Slot(slots.QUERY)
_PLAIN = Slot(slots.PLAIN)
_EXECUTE = Slot(slots.EXECUTE)
_FENCE = Slot(slots.FENCE, True)
_COPY_END = Slot(slots.COPY_END)
_SYNC_IN_COPY = Slot(slots.SYNC_IN_COPY)
_FENCE_REQUEST = wire.message(b"C", b"S" + MISSING_ALIAS + b"\0") + wire.FLUSH
_SMALL_MESSAGE_LIMIT = 10_000
_QUERY_OVERLAP = 256
_REQUEST_HEAD = 128


def request_size(data: bytes, position: int) -> int:
    """The whole size of the request at `position`, or -1 if PostgreSQL would hang up on it."""
    kind = data[position]
    length = octets.int32_at(data, position + 1)
    if length < 4 or length >> 30:
        return -1
    if kind in (81, 80, 66, 70, 100):  # Query, Parse, Bind, FunctionCall, CopyData
        return length + 1
    if kind in (69, 83, 68, 67, 72, 88, 99, 102) and length <= _SMALL_MESSAGE_LIMIT:
        return length + 1  # Execute, Sync, Describe, Close, Flush, Terminate, CopyDone, CopyFail
    return -1


def starts_with_whole_request(data: bytes) -> bool:
    """The usual case: input that begins with a complete Query, Parse or Bind."""
    size = request_size(data, 0) if len(data) >= 5 and data[0] in (81, 80, 66) else 0
    return 0 < size <= len(data)


def may_name_temp_buffers(data: bytes) -> bool:
    """Whether its first bytes have "p_bu", in any letter case."""
    view, end = data, max(min(len(data), _REQUEST_HEAD) - 2, 0)
    at = octets.find_byte(data, 95, 1, end)
    while at >= 0:
        if view[at + 1] | 32 == 98 and view[at - 1] | 32 == 112 and view[at + 2] | 32 == 117:
            return True
        at = octets.find_byte(data, 95, at + 1, end)
    return False


def bad_request(kind: int) -> wire.ProtocolError:
    if kind in b"QPBFdESDCHXcf":
        return wire.BadRequest("invalid message length")
    return wire.BadRequest(f"invalid frontend message type {kind}")


def bytes_to_decide(c: Conversation, kind: int, size: int) -> int:
    """How much of a request must be here before it can be forwarded."""
    if kind == 100:  # CopyData
        return wire.HEADER_SIZE
    if size <= c.stream_size or kind == 80:  # A Parse is kept, to be sent again.
        return size
    return c.stream_size if kind in (81, 80, 66, 70) else size


def forward_requests(c: Conversation, server: ServerState, data: bytes) -> bytes:
    """Takes client input, and returns the bytes to write to the backend."""
    if c.held_size:
        c.hold(data)
        if c.held_size < c.needed and not c.fence_due:
            return b""
        data = c.take_held()
    c.stalled = False
    total = len(data)
    position = 0
    run_start = 0  # Input from here up to `position` goes out unchanged.
    pieces: list[bytes] | None = None

    if c.request_left:
        position = min(c.request_left, total)
        c.request_left -= position
        if c.dropping:
            run_start = position
        elif c.query_tail is not None:
            _scan_streamed_query(c, c.query_tail + data[:position])
    if c.fence_due and (c.request_left == 0 or c.dropping):
        c.fence_due = False
        server.owed.append(_FENCE)
        pieces = [data[run_start:position], _FENCE_REQUEST]
        run_start = position

    while total - position >= 5 and not c.terminated:
        kind = data[position]
        size = request_size(data, position)
        if size < 0 or (c.screened and screening.objection(c, kind, size) is not None):
            if not server.owed and position == 0:
                raise screening.objection(c, kind, size) or bad_request(kind)
            c.stalled = True  # Earlier requests get their replies first.
            replacement: bytes | None = wire.FLUSH
            end = position
        else:
            end = position + size
            if end > total:
                needed = bytes_to_decide(c, kind, size)
                if total - position < needed:
                    c.needed = needed
                    break
                end = total
            replacement = _request(c, server, kind, data, position, end, size)
        if replacement is not None:
            if pieces is None:
                pieces = []
            pieces.append(octets.piece(data, run_start, position))
            pieces.append(replacement)
            run_start = position if c.stalled else end
        if c.stalled:
            break
        if end - position < size:
            c.request_left = size - (end - position)
            c.dropping = replacement is not None and (not replacement or c.dropping)
        position = end

    if position < total and not c.terminated:
        c.hold(octets.piece(data, position, total))
    if pieces is None:
        return octets.piece(data, run_start, position)
    pieces.append(octets.piece(data, run_start, position))
    return b"".join(pieces)


def _request(
    c: Conversation, server: ServerState, kind: int, data: bytes, start: int, end: int, size: int
) -> bytes | None:
    """None forwards `data[start:end]` as it is; bytes go in its place, or before it if stalled."""
    c.dropping = False
    c.query_tail = None
    if kind == 83:
        return _sync_of_mixed_pipeline(c, server) if c.mixed else _sync(c, server)
    if kind == 88:  # Terminate
        c.terminated = True
        return b""
    if c.query_refused:
        # Our preparation for this Query failed, and that error stands for the Query's own.
        c.query_refused = False
        c.dropping = True
        _sync(c, server)
        return wire.SYNC
    if kind == 72:  # Flush
        return None
    if c.skipping:
        return b""
    if kind in (100, 99, 102):
        return _copy_message(c, server, kind)
    if c.blockers:
        c.stalled = True
        return b""

    closes = renaming.close_unused(server) if server.cache.to_close and not c.copying else None
    if kind == 81:
        replacement = _query(c, server, data, start, end, size)
    elif kind == 70:  # FunctionCall: any function at all, named by its OID.
        c.dirty |= sql.SETTINGS | sql.PINS
        _end_pipeline(c, server, _QUERY)
        replacement = None
    else:
        replacement = _extended(c, server, kind, data, start, end)
        c.unsynced = True
    if closes is None:
        return replacement
    return closes + (data[start:end] if replacement is None else replacement)


def _extended(
    c: Conversation, server: ServerState, kind: int, data: bytes, start: int, end: int
) -> bytes | None:
    if kind == 69:
        c.fence_after_sync = False  # This may be another COPY, which a fence would break.
        if c.portals is not None:
            return renaming.execute(c, server, data, start, end)
        queues.push(server.owed, _EXECUTE)
        return None
    if kind == 66:
        return renaming.bind(c, server, data, start, end)
    if kind == 80:
        return renaming.parse(c, server, data, start, end)
    if kind == 68:
        return renaming.describe(c, server, data, start, end)
    return renaming.close(c, server, data, start, end)


def _end_pipeline(c: Conversation, server: ServerState, slot: Slot) -> None:
    queues.push(server.owed, slot)
    c.mixed = (c.mixed or c.unsynced) and slot.kind == slots.QUERY
    c.unsynced = c.fence_after_sync = False
    c.pipeline += 1


def _sync(c: Conversation, server: ServerState) -> bytes | None:
    if c.copying:
        if not server.owed or server.owed[-1].kind != slots.SYNC_IN_COPY:
            server.owed.append(_SYNC_IN_COPY)
        return None
    c.skipping = False
    if c.ready_in_doubt:
        c.ready_in_doubt = False
        _end_pipeline(c, server, _FENCE)
        return wire.SYNC + _FENCE_REQUEST
    fenced = c.fence_after_sync
    _end_pipeline(c, server, _SYNC)
    if fenced:
        server.owed.append(_FENCE)
        return wire.SYNC + _FENCE_REQUEST
    return None


def _sync_of_mixed_pipeline(c: Conversation, server: ServerState) -> bytes | None:
    """After Execute and Query, PostgreSQL 18 answers Sync with "idle" and does not commit.

    The next statement on that backend fails and rolls the pipeline back. Any extended request ahead
    of the Sync makes it commit.
    """
    if c.copying or c.skipping or not server.has_pipeline_blocks():
        return _sync(c, server)
    if server.owed:
        return renaming.wait(c)  # A COPY may begin, and would take our request for its data.
    preparation = hidden.empty_parse(server) if server.status == 84 else b""
    return preparation + (_sync(c, server) or wire.SYNC)


def _copy_message(c: Conversation, server: ServerState, kind: int) -> bytes | None:
    if not server.owed:
        return b""  # Left over from a failed COPY; the server would ignore it too.
    if kind != 100:  # CopyDone or CopyFail
        if _ends_with_synced_execute(server):
            c.fence_after_sync = True
        if not c.copying:
            server.owed.append(_COPY_END)  # For a COPY that has yet to begin.
        c.copying = False
    return None


def _ends_with_synced_execute(server: ServerState) -> bool:
    synced = False
    for slot in reversed(server.owed):
        if slot.kind not in (slots.SYNC, slots.SYNC_IN_COPY):
            return synced and slot.kind == slots.EXECUTE
        synced = True
    return False


def _query(
    c: Conversation, server: ServerState, data: bytes, start: int, end: int, size: int
) -> bytes | None:
    effects = None
    if end - start < size:
        c.dirty |= sql.SETTINGS | sql.PINS
        c.scope = None
        _scan_streamed_query(c, data[start:end])
    else:
        effects = scan.effects_between(data, start + 5, end - 1)
    if c.unnamed_changes and c.unnamed_pipeline != c.pipeline and c.unsynced:
        return renaming.wait(c)  # This Query may be skipped, and then must destroy nothing.
    if effects is None:
        _expect_query(c, server, _QUERY)
        return None
    return _query_with_effects(c, server, data[start:end], effects)


def _expect_query(c: Conversation, server: ServerState, slot: Slot) -> None:
    if c.unnamed is not None or server.unnamed is not None or c.unnamed_changes:
        # A Query destroys the unnamed statement, unless the server skips it.
        if slot is _QUERY:
            slot = Slot(slots.QUERY)
        slot.count = -1
        renaming.replace_unnamed(c, server, slot, None)
    _end_pipeline(c, server, slot)


def _query_with_effects(
    c: Conversation, server: ServerState, request: bytes, effects: Effects
) -> bytes:
    if (refusal := renaming.refuse_pin(c, server, effects)) is not None:
        _end_pipeline(c, server, _SYNC)
        return refusal + wire.SYNC
    restores_all = bool(c.startup_settings.items) and resets.is_lone_discard(effects)
    if restores_all and c.unsynced and server.owed:
        # If the pipeline fails, the Sync that we send would end its skipping.
        return renaming.wait(c)
    renaming.record_unmapped(c, effects)
    slot = Slot(slots.QUERY)
    if effects.flags & sql.STATEMENTS:
        preparation = renaming.lend_names(c, server, effects, True)
        if c.stalled:
            return preparation
        slot = renaming.blocking_slot(c, slots.QUERY, effects)
    if resets.is_lone_discard(effects):
        slot.data = b"DISCARD ALL"
        if restores_all:
            return _discard(c, server, effects, slot)
    elif effects.flags & sql.RESETS:
        request = resets.rewritten_query(c, server, effects, request[5:-1], slot) or request
    request = sequences.before_query(c, server, effects) + request
    _expect_query(c, server, slot)
    return request


def _discard(c: Conversation, server: ServerState, effects: Effects, slot: Slot) -> bytes:
    closing = Slot(slots.CLOSE_UNNAMED, True)
    renaming.replace_unnamed(c, server, closing, None)
    server.owed.append(closing)
    slot.kind = slots.EXECUTE
    pipeline = resets.discard_as_pipeline(c, server, effects, slot)
    server.unnamed = UNKNOWN_STATEMENT
    _end_pipeline(c, server, _SYNC)
    return wire.message(b"C", b"S\0") + pipeline + wire.SYNC


def _scan_streamed_query(c: Conversation, piece: bytes) -> None:
    if scan.may_hide_state(piece):
        c.dirty |= sql.UNTRACKED | sql.IRREVERSIBLE
    c.query_tail = piece[-_QUERY_OVERLAP:]
