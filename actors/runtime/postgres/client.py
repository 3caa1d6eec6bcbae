"""The pooler's own PostgreSQL client, for a connection that no pool has taken over."""

import asyncio
from collections.abc import Callable

from pgbaton.actors.runtime.postgres.connector import OpenedBackend
from pgbaton.protocol import wire
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.lookup import LookupReply, lookup_request
from pgbaton.protocol.relay.conversation import ServerState
from pgbaton.protocol.session.values import shared

_CLOSED = "the server closed the connection"


def hang_up(opened: OpenedBackend) -> None:
    if not opened.transport.is_closing():
        opened.transport.write(wire.TERMINATE)
        opened.transport.close()


class InternalClient(asyncio.Protocol):
    """One request at a time, which raises OSError or ProtocolError unless its whole reply came.

    It reads only during a request, so the next owner of the socket misses nothing. A `standing`
    one has no next owner: it closes as soon as the server does, or a request is given up.
    """

    def __init__(self, opened: OpenedBackend, standing: bool = False) -> None:
        self.server = ServerState(shared(opened.parameters), 1)
        self.last_query = InternalQuery(self.server)  # Has the FATAL error, if one cut it short.
        self._opened = opened
        self._transport = opened.transport
        self._standing = standing
        self._feed: Callable[[bytes], bool] = lambda data: False
        self._done: asyncio.Future[None] | None = None
        if not self._transport.is_closing():
            self._transport.set_protocol(self)

    async def query(self, sql: bytes) -> InternalQuery:
        """A simple query. An error from the server is part of the reply."""
        reply = self.last_query = InternalQuery(self.server)
        await self._exchange(wire.query(sql), reply.feed)
        return reply

    async def lookup(self, sql: str, value: str) -> LookupReply:
        """A query with one bound parameter, of which at most two rows are read."""
        reply = LookupReply()
        await self._exchange(lookup_request(sql, value), reply.feed)
        return reply

    async def log_out(self, timeout_s: float) -> None:
        """Returns once the server has closed its end, and so no longer counts the connection."""
        try:
            async with asyncio.timeout(timeout_s):
                await self._exchange(wire.TERMINATE, lambda data: False)
        except OSError:
            self._transport.abort()

    def close(self) -> None:
        hang_up(self._opened)

    async def _exchange(self, request: bytes, feed: Callable[[bytes], bool]) -> None:
        if self._transport.is_closing():
            raise ConnectionResetError(_CLOSED)
        self._feed, self._done = feed, asyncio.get_running_loop().create_future()
        self._transport.write(request)
        self._transport.resume_reading()
        try:
            await self._done
        except BaseException:
            if self._standing:
                self._transport.abort()
            raise
        if self._standing:
            return
        if self._transport.is_closing():
            raise ConnectionResetError(_CLOSED)
        self._transport.pause_reading()

    def data_received(self, data: bytes) -> None:
        if self._done is None or self._done.done():
            if self._standing:  # All that a server says unasked is that it is going away.
                self._transport.abort()
            return
        try:
            if self._feed(data):
                self._done.set_result(None)
        except wire.ProtocolError as error:
            self._done.set_exception(error)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._done is not None and not self._done.done():
            self._done.set_exception(ConnectionResetError(_CLOSED))
