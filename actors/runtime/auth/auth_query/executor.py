"""Runs the lookup query on a few connections of its own, which no client ever touches."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from pgbaton.actors.runtime.auth.auth_query.accounts import LookupFailed, Row
from pgbaton.actors.runtime.postgres.client import InternalClient
from pgbaton.actors.runtime.postgres.connector import ConnectFailed, OpenedBackend
from pgbaton.protocol import wire
from pgbaton.protocol.lookup import LookupReply

Opener = Callable[[dict[str, str]], Awaitable[OpenedBackend]]

# Well within the five seconds that DROP DATABASE waits for other sessions.
_IDLE_S = 2


def _name_and_secret(name: str, cells: list[str | None]) -> Row | None:
    if len(cells) != 2:
        raise LookupFailed(f"expected two columns, the name and the secret, found {len(cells)}")
    if cells[0] not in (name, None):
        raise LookupFailed("the first column is not the name that was looked up")
    return None if cells[0] is None else {"passwd": cells[1]}


class Executor:
    def __init__(
        self, query: str, slots: asyncio.Semaphore, timeout_ms: int, opener: Opener
    ) -> None:
        self._query = query
        self._timeout_ms = timeout_ms
        self._opener = opener
        self._slots = slots
        self._idle: list[tuple[InternalClient, float]] = []  # With the time of its last use.
        self._closed = False
        self._epoch = 0  # A connection that is busy when this moves is not kept.

    async def fetch(self, name: str, by_position: bool = False) -> Row | None:
        """One timeout each for a free slot, the connection and the query."""
        try:
            async with asyncio.timeout(3 * self._timeout_ms / 1000), self._slots:
                reply = await self._ask(name)
        except TimeoutError:
            raise LookupFailed("the lookup timed out") from None
        except ConnectFailed as failure:
            raise LookupFailed(failure.message, failure) from None
        except (ConnectionError, wire.ProtocolError) as error:
            raise LookupFailed(str(error)) from None
        if reply.error is not None:
            raise LookupFailed(reply.error)
        if len(reply.rows) > 1:
            raise LookupFailed("the query returned more than one row")
        if by_position and reply.cells:
            return _name_and_secret(name, reply.cells[0])
        return reply.rows[0] if reply.rows else None

    async def _ask(self, name: str) -> LookupReply:
        epoch = self._epoch
        while self._idle:
            try:
                return await self._ask_on(self._idle.pop()[0], name, epoch)
            except ConnectionError:
                continue  # It died while idle, and a lookup only reads.
        settings = {
            "application_name": "pgbaton auth_query",
            "client_encoding": "UTF8",
            "DateStyle": "ISO",
            # The server stops by itself a lookup that is given up here.
            "statement_timeout": str(min(self._timeout_ms, 2**31 - 1)),
        }
        connection = InternalClient(await self._opener(settings), standing=True)
        return await self._ask_on(connection, name, epoch)

    async def _ask_on(self, connection: InternalClient, name: str, epoch: int) -> LookupReply:
        reply = await connection.lookup(self._query, name)
        # After an error a new connection may do better, such as on a promoted server.
        if self._closed or epoch != self._epoch or reply.error is not None:
            connection.close()
        else:
            self._idle.append((connection, time.monotonic()))
        return reply

    def close_unused(self) -> None:
        while self._idle and time.monotonic() - self._idle[0][1] > _IDLE_S:
            self._idle.pop(0)[0].close()

    def close(self) -> None:
        self._closed = True
        self.close_idle()

    def close_idle(self) -> None:
        self._epoch += 1
        while self._idle:
            self._idle.pop()[0].close()
