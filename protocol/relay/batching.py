"""The protocol's side of statement batching: several clients in one backend's pipeline."""

from typing import Final

from pgbaton.protocol import octets, wire
from pgbaton.protocol.relay import requests
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.statements import Statement
from pgbaton.protocol.sql import fingerprints

_REQUEST_LIMIT = 16 * 1024
_CANCELLED: Final = b"57014"


def _end_of(data: bytes, position: int, kind: int) -> int:
    """Where the whole request of this kind at `position` ends; 0 if there is none."""
    if len(data) - position < 5 or data[position] != kind:
        return 0
    size = requests.request_size(data, position)
    return position + size if 0 < size <= len(data) - position else 0


def _named_in_bind(c: Conversation, data: bytes) -> Statement | None:
    """For a Bind to the unnamed portal at the start of `data`."""
    name_end = octets.find_nul(data, 6, len(data))
    return c.named.get(octets.piece(data, 6, name_end)) if name_end > 6 else None


def fingerprint_of_request(c: Conversation, data: bytes) -> bytes | None:
    """Its statement's shape, if `data` is exactly one Query, or one execution up to its Sync."""
    total = len(data)
    if total > _REQUEST_LIMIT or total > c.stream_size:
        return None
    if data[0] == 81:
        whole = _end_of(data, 0, 81) == total and total > 5 and data[total - 1] == 0
        return fingerprints.fingerprint_of_text(data, 5, total - 1) if whole else None
    bind = _end_of(data, 0, 80)
    if bind and _end_of(data, bind, 68) == bind + 7:  # Describe of the unnamed statement.
        bind += 7
    position = _end_of(data, bind, 66)
    if position < bind + 7 or data[bind + 5] != 0:
        return None
    if _end_of(data, position, 68) == position + 7 and data[position + 5] == 80:
        position += 7
    position = _end_of(data, position, 69)
    if not position or _end_of(data, position, 83) != total:
        return None
    if bind:
        parse_end = _end_of(data, 0, 80)
        text_end = octets.find_nul(data, 6, parse_end)
        if data[5] != 0 or data[bind + 6] != 0 or text_end < 0:
            return None
        return fingerprints.fingerprint_of_text(data, 6, text_end)
    statement = _named_in_bind(c, data)
    if statement is None:
        return None
    if statement.fingerprint is None:
        text_end = statement.body.index(b"\0")
        statement.fingerprint = fingerprints.fingerprint_of_text(statement.body, 0, text_end) or b""
    return statement.fingerprint or None


def runs_at_once(c: Conversation, server: ServerState, request: bytes) -> bool:
    """Whether a request that has a shape needs no round trip to prepare this backend for it."""
    if server.settings is not c.settings or server.in_doubt or server.partial:
        return False
    if request[0] != 66:
        return True
    statement = _named_in_bind(c, request)
    plan = statement.plan if statement is not None else None
    return plan is not None and plan.scope is c.scope and plan in server.cache.aliases


class ReplySplitter:
    """Cuts a backend's output after each ReadyForQuery."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []  # Of the unfinished reply.
        self.size = 0
        self.carry = b""  # Too little of a message to act on.
        self.message_left = 0

    def feed(self, data: bytes) -> list[bytes]:
        if self.carry:
            data = self.carry + data
        total = len(data)
        replies = []
        start = 0
        position = min(self.message_left, total)
        self.message_left -= position
        while total - position >= 5:
            length = octets.int32_at(data, position + 1)
            if length < 4:
                raise wire.ProtocolError("invalid message length from the server")
            end = position + length + 1
            if data[position] == 90:
                if end > total:
                    break
                ending = octets.piece(data, start, end)
                replies.append(self.take(ending) if self.size else ending)
                start = end
            elif end > total:
                self.message_left = end - total
                end = total
            position = end
        if position > start:
            self.pieces.append(data[start:position])
            self.size += position - start
        self.carry = octets.piece(data, position, total)
        return replies

    def take(self, ending: bytes) -> bytes:
        """The unfinished reply, which is then forgotten."""
        pieces, self.pieces, self.size = self.pieces, [], 0
        return b"".join([*pieces, ending])


def _messages(reply: bytes) -> list[tuple[bytes, bytes]]:
    reader = wire.MessageReader(len(reply) + 1)
    reader.feed(reply)
    return list(iter(reader.next, None))


def _is_cancel(kind: bytes, body: bytes) -> bool:
    return kind == b"E" and wire.error_fields(body).get(b"C") == _CANCELLED


def _ends_standby_wait(kind: bytes, body: bytes) -> bool:
    """That warning has no SQLSTATE of its own, and its text is translated."""
    return kind == b"N" and wire.error_fields(body).get(b"R") == b"SyncRepWaitForLSN"


def after_cancel(request: bytes, reply: bytes) -> tuple[str, bytes]:
    """What a cancel request of ours did to a statement, and the reply to go by.

    `undone` if it was rolled back, `unconfirmed` if it committed but its wait for a synchronous
    standby was cut short, and otherwise `unharmed`.
    """
    messages = _messages(reply)
    if any(_ends_standby_wait(*message) for message in messages):
        return "unconfirmed", reply
    kept = [message for message in messages if not _is_cancel(*message)]
    if len(kept) == len(messages):
        return "unharmed", reply
    # A Query's command tag follows its commit; an Execute's does not.
    if request[0] == 81 and any(kind == b"C" for kind, _ in kept):
        return "unharmed", b"".join([wire.message(*message) for message in kept])
    return "undone", reply


def last_words(unfinished: bytes) -> bytes:
    """The error with which the server ended the session, if it did."""
    try:
        errors = [body for kind, body in _messages(unfinished) if kind == b"E"]
    except wire.ProtocolError:
        return b""
    fatal = errors and wire.error_fields(errors[-1]).get(b"V") in (b"FATAL", b"PANIC")
    return wire.message(b"E", errors[-1]) if fatal else b""
