"""Answers a driver's health check without a backend, from the server's first reply to it."""

from typing import TYPE_CHECKING

from pgbaton.protocol import wire

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.connections import ClientConnection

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

    def answer(self, client: "ClientConnection") -> bool:
        """False when the request must go to a backend."""
        if self.reply is None or client.dismissal:
            self.forwarded += 1
            client.checking = True
            return False
        self.answered += 1
        client.conversation.unnamed = None
        client.write(self.reply)
        return True

    def learn(self, client: "ClientConnection", output: bytes) -> None:
        """Only from a reply that came whole and holds nothing but a result."""
        client.checking = False
        if len(output) <= _REPLY_LIMIT and output.endswith(wire.READY_IDLE):
            self.reply = output if _is_plain_result(output) else None
