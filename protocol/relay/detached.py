"""Client input while no backend is held."""

from pgbaton.protocol import wire
from pgbaton.protocol.relay import screening
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.relay.requests import bad_request, bytes_to_decide, request_size


def consume_unattached(c: Conversation) -> tuple[bytes, bool]:
    """Deals with held input that needs no backend.

    Returns the replies to it, and whether what remains needs one.
    """
    if c.held_size < c.needed:
        return b"", False
    data = c.take_held()
    position = min(c.request_left, len(data))
    c.request_left -= position
    replies = 0
    wanted = False
    while len(data) - position >= wire.HEADER_SIZE and not c.terminated:
        kind = data[position]
        size = request_size(data, position)
        if size < 0:
            raise bad_request(kind)
        if c.screened and (objection := screening.objection(c, kind, size)):
            raise objection
        if kind == 88:  # Terminate
            c.terminated = True
        elif kind == 83:  # Sync
            c.skipping = False
            replies += 1
        elif not c.skipping and kind not in b"Hdcf":  # Flush and stray COPY data mean nothing.
            # The rest of a large Parse is read once it has a backend, not while it is queued.
            needed = min(bytes_to_decide(c, kind, size), c.stream_size)
            wanted = len(data) - position >= needed
            c.needed = 0 if wanted else needed
            break
        position = _drop(c, data, position, size)
    c.hold(data[position:])
    return wire.READY_IDLE * replies, wanted


def objection_to_held(c: Conversation) -> wire.BadRequest | None:
    """To the request that waits for a backend."""
    if not starts_with_refusable_request(c):
        return None
    data = c.peek_held()
    return screening.objection(c, data[0], request_size(data, 0))


def _drop(c: Conversation, data: bytes, position: int, size: int) -> int:
    end = min(position + size, len(data))
    c.request_left = position + size - end
    c.dropping = True
    return end


def refuse_request(c: Conversation, sqlstate: str, text: str) -> bytes:
    """Fails the request that waited for a backend, as the server would fail it."""
    data = c.take_held()
    reply = wire.error_response(sqlstate, text, "ERROR")
    c.record_error(sqlstate.encode())
    if data[0] in b"QF":
        reply += wire.READY_IDLE
    else:
        c.skipping = True
    if data[:1] == b"Q" or (data[:1] == b"P" and data[5:6] == b"\0"):
        c.unnamed = None
    c.hold(data[_drop(c, data, 0, request_size(data, 0)) :])
    return reply


def ends_politely(c: Conversation) -> bool:
    """Whether a client that has hung up sent Terminate behind its last requests."""
    if c.terminated:
        return True
    data = c.peek_held()
    position = c.request_left
    while len(data) - position >= wire.HEADER_SIZE:
        size = request_size(data, position)
        if size < 0:
            break
        if data[position] == 88:
            return position + size <= len(data)
        position += size
    return False


def starts_with_refusable_request(c: Conversation) -> bool:
    """Whether held input begins with something that an error can answer."""
    if c.held_size < wire.HEADER_SIZE or c.request_left or c.skipping:
        return False
    data = c.peek_held()
    return data[0] in b"QFPBDEC" and request_size(data, 0) > 0


def whole_size_needed(c: Conversation) -> int:
    """How much must be held, in the end, before the next request can be forwarded."""
    size = request_size(c.held, 0) if c.needed and len(c.held) >= wire.HEADER_SIZE else 0
    return bytes_to_decide(c, c.held[0], size) if size > 0 else c.needed
