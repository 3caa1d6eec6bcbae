"""Server to client: matches replies to slots, and forwards whole runs of bytes."""

from pgbaton.protocol import octets, queues, wire
from pgbaton.protocol.relay import outcomes, slots
from pgbaton.protocol.relay.conversation import Conversation, ServerState

# An error or notice is passed on in pieces once this much of it has come.
_REPORT_HOLD_LIMIT = 64 * 1024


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
    if kind == 67:  # CommandComplete
        if end - start > 6 and data[start + 5] in (68, 80):  # DEALLOCATE, DISCARD, PREPARE
            outcomes.completed(c, server, data[start + 5 : end - 1])
        elif end - start > 6 and data[start + 5] == 67 and len(server.owed) > 1:  # COPY
            outcomes.end_copy(server)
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


def _ready(c: Conversation, server: ServerState, status: int) -> bytes | None:
    server.status = status
    slot = queues.first(server.owed) if server.owed else None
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
