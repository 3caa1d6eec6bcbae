"""Server to client: matches replies to slots, and forwards whole runs of bytes."""

from pgbaton.protocol import octets, queues, wire
from pgbaton.protocol.relay import outcomes, slots
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.slots import Slot

# An error or notice is passed on in pieces once this much of it has come.
_REPORT_HOLD_LIMIT = 64 * 1024
# What the replies since the last ReadyForQuery have answered.
_WORK = 1  # Anything that can end a transaction, or give Sync one to end.
_BEGIN = 2  # The client's BEGIN.
_EXECUTE = 4  # An Execute of the client's.
_UNEXPLAINED = "the server's transaction status does not follow from the client's requests"


def forward_replies(c: Conversation, server: ServerState, data: bytes) -> bytes:
    """Takes backend output, and returns the bytes to write to the client."""
    if server.partial:
        data = server.partial + data
        server.partial = b""
    total = len(data)
    position = 0
    run_start = 0  # Output from here up to `position` goes to the client unchanged.
    pieces: list[bytes] | None = None

    if server.reply_left:
        position = min(server.reply_left, total)
        server.reply_left -= position

    while total - position >= 5:
        kind = data[position]
        length = octets.int32_at(data, position + 1)
        if length < 4:
            raise wire.ProtocolError("invalid message length from the server")
        end = position + length + 1
        if kind in (68, 100, 86):  # DataRow, CopyData, FunctionCallResponse
            if end > total:
                server.reply_left = end - total
                end = total
            position = end
            continue
        if end > total:
            if total - position > _REPORT_HOLD_LIMIT and _streams(c, server, data[position:]):
                server.reply_left = end - total
                position = total
            break
        replacement = _reply(c, server, kind, data, position, end)
        if replacement is not None:
            if pieces is None:
                pieces = []
            pieces.append(octets.piece(data, run_start, position))
            pieces.append(replacement)
            run_start = end
        position = end

    if position < total:
        server.partial = data[position:]
    if pieces is None:
        return data if position == total else data[:position]
    pieces.append(octets.piece(data, run_start, position))
    return b"".join(pieces)


def _streams(c: Conversation, server: ServerState, head: bytes) -> bool:
    """Accounts for a large reply from its first bytes, if they are enough."""
    if head[0] == 69:  # Severity and SQLSTATE come first, and no long message names an alias.
        server.seen |= _WORK
        outcomes.failed(c, server, head)
        _drop_markers(server)
        return True
    return head[0] == 78 and not (server.owed and server.owed[0].hidden)


def _reply(
    c: Conversation, server: ServerState, kind: int, data: bytes, start: int, end: int
) -> bytes | None:
    """None forwards the message; bytes go in its place."""
    if kind == 90:
        return _ready(c, server, data[end - 1])
    if kind == 69:  # ErrorResponse
        server.seen |= _WORK
        error = outcomes.failed(c, server, data[start:end])
        _drop_markers(server)
        return error
    if kind == 83:  # ParameterStatus
        name, _, value = data[start + 5 : end - 1].partition(b"\0")
        c.parameters = server.parameters = server.parameters.changed(name, value)
        c.reported_change = True
        return None
    if kind == 65:  # NotificationResponse
        return None
    if not server.owed:
        if kind == 78:  # NoticeResponse
            return None
        raise wire.ProtocolError(f"unexpected message type {kind} from the server")

    slot = queues.first(server.owed)
    if kind not in (51, 78):  # Not CloseComplete or a notice.
        server.seen |= _WORK | _EXECUTE if slot.kind == slots.EXECUTE else _WORK
    if kind == 67:  # CommandComplete
        first = data[start + 5] if end - start > 6 else 0
        if first in (68, 80):  # DEALLOCATE, DISCARD, PREPARE
            outcomes.completed(c, server, data[start + 5 : end - 1])
        elif first == 67 and len(server.owed) > 1:  # COPY
            outcomes.end_copy(server)
        elif (first == 66 or (first == 83 and data[start + 6] == 84)) and not slot.hidden:
            server.seen |= _BEGIN  # Or START TRANSACTION.
    elif kind == 116:  # ParameterDescription
        if slot.kind == slots.LEARN_SHAPE:
            slot.data = data[start + 5 : end]
        return b"" if slot.hidden else None
    elif kind == 78:
        return b"" if slot.hidden and slot.kind != slots.FENCE else None
    elif kind in (71, 87):  # CopyInResponse, CopyBothResponse
        outcomes.begin_copy(c, server)
        return None
    elif kind in (72, 99):  # CopyOutResponse, CopyDone
        return None
    elif kind not in (84, 49, 50, 51, 110, 73, 115):
        # Not RowDescription, Parse/Bind/CloseComplete, NoData, EmptyQuery or PortalSuspended.
        raise wire.ProtocolError(f"unexpected message type {kind} from the server")

    if slot.kind == slots.QUERY:
        if kind == 67 and slot.tag is not None:
            return wire.message(b"C", slot.tag + b"\0")
        if slot.hidden_statements:
            hidden = slot.hidden_statements.pop() if kind == 67 else slot.hidden_statements[-1]
            return b"" if hidden else None
        return b"" if slot.hidden else None
    if slot.kind == slots.SYNC:
        raise wire.ProtocolError(f"message type {kind} from the server answers no request")
    queues.pop(server.owed)
    if slot.kind > slots.EXECUTE or slot.blocks:
        outcomes.succeeded(
            c, server, slot, octets.piece(data, start, end if kind in (84, 110) else 0)
        )
    _drop_markers(server)
    return b"" if slot.hidden else None


def _drop_markers(server: ServerState) -> None:
    while server.owed:
        slot = queues.first(server.owed)
        if slot.kind != slots.COPY_END:
            return
        queues.pop(server.owed)


def _is_explained(server: ServerState, status: int, slot: Slot | None) -> bool:
    """Whether the client's own requests account for a change of transaction status."""
    if server.status != 73:
        return server.seen != 0
    # From PostgreSQL 18, a Query stays in the implicit block that an Execute has opened.
    ends_query = slot is not None and slot.kind == slots.QUERY
    return server.seen & (_BEGIN | _EXECUTE if ends_query and status == 84 else _BEGIN) != 0


def _ready(c: Conversation, server: ServerState, status: int) -> bytes | None:
    slot = queues.first(server.owed) if server.owed else None
    if status != server.status and not _is_explained(server, status, slot):
        # What came with it is dropped too, so no success is reported for work that is rolled back.
        raise wire.ProtocolError(_UNEXPLAINED)
    server.status = status
    server.seen = 0
    if slot is not None and slot.hidden and slot.kind == slots.QUERY:
        queues.pop(server.owed)
        return b""
    c.queries += 1
    c.transactions += status == 73
    if slot is None:
        if c.ready_in_doubt:
            c.ready_in_doubt = c.skipping = c.unsynced = c.fence_after_sync = False
            c.fence_due = True
        elif not server.in_doubt:
            raise wire.ProtocolError("ReadyForQuery from the server answers no request")
        return None
    if slot.kind == slots.FENCE:
        return None
    if slot.kind > slots.QUERY:
        raise wire.ProtocolError("ReadyForQuery from the server came before an owed reply")
    queues.pop(server.owed)
    if slot.blocks or slot.count:
        outcomes.succeeded(c, server, slot, b"")
    _drop_markers(server)
    return None
