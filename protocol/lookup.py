"""A query with one bound parameter, and its small result."""

from pgbaton.protocol import wire

_MAX_MESSAGE_SIZE = 1 << 16
_MAX_ROWS = 2  # Enough to tell one row from several.
_FIELD_TAIL_SIZE = 18


def lookup_request(sql: str, value: str) -> bytes:
    data = value.encode(errors="replace")
    return (
        wire.message(b"P", b"\0" + sql.encode() + b"\0\0\0")
        + wire.message(b"B", b"\0\0\0\0\0\1" + wire.int32(len(data)) + data + b"\0\0")
        + wire.message(b"D", b"P\0")
        + wire.message(b"E", b"\0" + wire.int32(_MAX_ROWS))
        + wire.SYNC
    )


class LookupReply:
    def __init__(self) -> None:
        self.rows: list[dict[str, str | None]] = []
        self.cells: list[list[str | None]] = []  # The same by position, as names may repeat.
        self.error: str | None = None
        self._columns: list[str] = []
        self._reader = wire.MessageReader(_MAX_MESSAGE_SIZE)

    def feed(self, data: bytes) -> bool:
        """True once the reply is complete."""
        self._reader.feed(data)
        while (message := self._reader.next()) is not None:
            kind, body = message
            if kind == b"T":
                self._columns = _column_names(body)
            elif kind == b"D":
                self._add_row(wire.data_row_values(body))
            elif kind == b"E":
                self.error = wire.error_fields(body).get(b"M", b"error").decode(errors="replace")
            elif kind == b"Z":
                return True
        return False

    def _add_row(self, values: list[bytes | None]) -> None:
        if len(values) != len(self._columns) or len(self.rows) == _MAX_ROWS:
            raise wire.ProtocolError("unexpected DataRow message")
        texts = [None if value is None else value.decode(errors="replace") for value in values]
        self.cells.append(texts)
        self.rows.append(dict(zip(self._columns, texts, strict=True)))


def _column_names(body: bytes) -> list[str]:
    names = []
    position = 2
    for _ in range(int.from_bytes(body[:2])):
        end = body.find(b"\0", position)
        if end < 0:
            raise wire.ProtocolError("truncated RowDescription message")
        names.append(body[position:end].decode(errors="replace"))
        position = end + 1 + _FIELD_TAIL_SIZE
    return names
