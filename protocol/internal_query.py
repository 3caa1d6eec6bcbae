"""Reads the reply to a simple query of the pooler's own."""

from pgbaton.protocol import wire
from pgbaton.protocol.relay.conversation import ServerState

_REPLY_SIZE_LIMIT = 16 << 20


class InternalQuery:
    def __init__(self, server: ServerState, queries: int = 1) -> None:
        self.server = server
        self.queries_left = queries
        self.completed = 0  # Statements.
        self.rows: list[list[bytes | None]] = []
        self.error: dict[bytes, bytes] | None = None
        self.last_tag = b""  # Of the last statement that completed.
        self.notifications = b""  # Meant for the client that holds the backend.
        self.reader = wire.MessageReader(_REPLY_SIZE_LIMIT)

    @property
    def error_text(self) -> str:
        return (self.error or {}).get(b"M", b"").decode(errors="replace")

    @property
    def sqlstate(self) -> str:
        return (self.error or {}).get(b"C", b"XX000").decode(errors="replace")

    def feed(self, data: bytes) -> bool:
        """Returns True once the reply is complete; `reader` then holds what followed it."""
        self.reader.feed(data)
        while message := self.reader.next():
            kind, body = message
            if kind == b"D":
                self.rows.append(wire.data_row_values(body))
            elif kind == b"E":
                self.error = self.error or wire.error_fields(body)
            elif kind == b"S":
                name, _, value = body[:-1].partition(b"\0")
                self.server.parameters = self.server.parameters.changed(name, value)
            elif kind == b"C":
                self.last_tag = body[:-1]
                self.completed += 1
            elif kind == b"A":
                self.notifications += wire.message(kind, body)
            elif kind == b"Z" and len(body) == 1:
                self.server.status = body[0]
                self.queries_left -= 1
                if not self.queries_left:
                    return True
            elif kind not in b"TIN":
                raise wire.ProtocolError(f"unexpected message type {kind[0]} from the server")
        return False
