"""Answers a driver's health check without a backend, from the server's first reply to it."""

from pgbaton.protocol import wire

_REPLY_LIMIT = 4096
_EMPTY_REPLY = wire.message(b"I") + wire.READY_IDLE


def _is_plain_result(reply: bytes) -> bool:
    reader = wire.MessageReader(_REPLY_LIMIT)
    reader.feed(reply)
    kinds = b"".join(kind for kind, _ in iter(reader.next, None))
    return not reader.buffer and kinds.lstrip(b"TDCI") == b"Z"


class CheckQuery:
    def __init__(self, text: str) -> None:
        self.request = b""
        self.reply: bytes | None = None
        self.answered = 0
        self.forwarded = 0
        self.configure(text)

    def configure(self, text: str) -> None:
        request = wire.query(text.encode())
        if request != self.request:
            self.request = request
            self.reply = None if text.strip("; \t\r\n") else _EMPTY_REPLY

    def cached_reply(self) -> bytes | None:
        """None when the request must go to a backend."""
        self.answered += self.reply is not None
        self.forwarded += self.reply is None
        return self.reply

    def learn(self, output: bytes) -> None:
        """Only from a reply that came whole and holds nothing but a result."""
        if len(output) <= _REPLY_LIMIT and output.endswith(wire.READY_IDLE):
            self.reply = output if _is_plain_result(output) else None
