"""Builds and takes apart single protocol messages."""

import struct

from pgbaton.protocol.causes import Cause

HEADER_SIZE = 5
# PostgreSQL's own ceiling on a message.
MAX_MESSAGE_SIZE = (1 << 30) - 1

_INT32 = struct.Struct("!i")


class ProtocolError(Exception):
    """The other end broke the protocol or was refused. Its connection ends with this error."""

    def __init__(self, message: str, sqlstate: str = "08P01", cause: Cause | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.sqlstate = sqlstate
        self.cause = cause


class BadRequest(ProtocolError):
    """The client is at fault."""


def int32(value: int) -> bytes:
    return _INT32.pack(value)


def message(kind: bytes, body: bytes = b"") -> bytes:
    return kind + _INT32.pack(len(body) + 4) + body


def query(sql: bytes) -> bytes:
    return message(b"Q", sql + b"\0")


def parameter_status(name: bytes, value: bytes) -> bytes:
    return message(b"S", name + b"\0" + value + b"\0")


def error_from_fields(fields: dict[bytes, bytes]) -> bytes:
    return message(b"E", b"".join(code + text + b"\0" for code, text in fields.items()) + b"\0")


def error_response(sqlstate: str, text: str, severity: str = "FATAL") -> bytes:
    level = severity.encode()
    words = text.replace("\0", " ").encode(errors="replace")
    return error_from_fields({b"S": level, b"V": level, b"C": sqlstate.encode(), b"M": words})


def notice_response(sqlstate: str, text: str, severity: str = "NOTICE") -> bytes:
    return b"N" + error_response(sqlstate, text, severity)[1:]


def error_fields(body: bytes) -> dict[bytes, bytes]:
    """The fields of an ErrorResponse or NoticeResponse body, by their one-byte code."""
    return {field[:1]: field[1:] for field in body.split(b"\0") if field}


def data_row_values(body: bytes) -> list[bytes | None]:
    values: list[bytes | None] = []
    position = 2
    for _ in range(int.from_bytes(body[:2])):
        size = int.from_bytes(body[position : position + 4], signed=True)
        position += 4
        if position + max(size, 0) > len(body):
            raise ProtocolError("truncated DataRow message")
        values.append(None if size < 0 else body[position : position + size])
        position += max(size, 0)
    return values


class MessageReader:
    """Yields whole typed messages, for exchanges that are small and off the hot path."""

    def __init__(self, max_size: int) -> None:
        self.max_size = max_size
        self.buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self.buffer += data

    def next(self) -> tuple[bytes, bytes] | None:
        """The next (type, body), or None until more bytes arrive."""
        if len(self.buffer) < HEADER_SIZE:
            return None
        length = int.from_bytes(self.buffer[1:HEADER_SIZE], signed=True)
        if not 4 <= length <= self.max_size:
            raise ProtocolError(f"invalid message length {length} (the limit is {self.max_size})")
        if len(self.buffer) <= length:
            return None
        whole = bytes(self.buffer[: length + 1])
        del self.buffer[: length + 1]
        return whole[:1], whole[HEADER_SIZE:]

    def take_rest(self) -> bytes:
        rest = bytes(self.buffer)
        self.buffer.clear()
        return rest


SYNC = message(b"S")
FLUSH = message(b"H")
TERMINATE = message(b"X")
READY_IDLE = message(b"Z", b"I")
