"""Runs queries on a backend that has logged in and belongs to nobody yet."""

import asyncio

from pgbaton.protocol import wire
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay.conversation import ServerState


class _Reply(asyncio.Protocol):
    def __init__(self, query: InternalQuery) -> None:
        self.query = query
        self.ended = asyncio.Event()
        self.error: wire.ProtocolError | None = None

    def data_received(self, data: bytes) -> None:
        try:
            if self.query.feed(data):
                self.ended.set()
        except wire.ProtocolError as error:
            self.error = error
            self.ended.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended.set()


async def ask(transport: asyncio.Transport, server: ServerState, sql: bytes) -> InternalQuery:
    """Raises OSError or ProtocolError unless the whole reply came, be it an error."""
    reply = _Reply(InternalQuery(server))
    if not transport.is_closing():
        transport.set_protocol(reply)
        transport.write(wire.query(sql))
        transport.resume_reading()
        await reply.ended.wait()
    if transport.is_closing():
        raise ConnectionResetError("the server closed the connection")
    transport.pause_reading()
    if reply.error is not None:
        raise reply.error
    return reply.query
