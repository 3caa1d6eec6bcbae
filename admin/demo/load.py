"""Keeps one user's clients busy and records what they saw."""

import asyncio
import itertools
import math
import time
from array import array
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager

from pgbaton.actors.runtime.postgres.client import InternalClient
from pgbaton.admin.demo.client import DemoError, Target, fetch_row, log_in


def percentile(ordered: Sequence[float], fraction: float) -> float:
    return ordered[max(math.ceil(len(ordered) * fraction) - 1, 0)]


class ClientLoad:
    """Clients of one user, each repeating a query that takes `query_seconds` on the server."""

    def __init__(self, target: Target, clients: int, query_seconds: float) -> None:
        self.target = target
        self.clients = clients
        self.latencies = array("f")
        self.seconds = 0.0
        self.first_answer_seconds = 0.0  # From the first client's arrival, login included.
        self._sleep = b", pg_sleep(%f)" % query_seconds if query_seconds else b""
        self._tickets = itertools.count()
        self._stopping = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """A client's failure interrupts the block and comes out in an exception group."""
        with ExitStack() as cleanup:
            arrived = time.perf_counter()
            connected: list[InternalClient] = []
            for _ in range(self.clients):
                connected.append(client := await log_in(self.target))
                cleanup.callback(client.close)
                if len(connected) == 1:
                    await self._query(client)
                    self.first_answer_seconds = time.perf_counter() - arrived
            start = time.perf_counter()
            async with asyncio.TaskGroup() as tasks:
                for client in connected:
                    tasks.create_task(self._keep_querying(client))
                yield
                self._stopping = True
            self.seconds = time.perf_counter() - start

    async def _query(self, client: InternalClient) -> None:
        ticket = b"%d" % next(self._tickets)
        row = await fetch_row(client, b"SELECT %b%b" % (ticket, self._sleep))
        if row[:1] != [ticket]:
            raise DemoError("a client got the answer to another query")

    async def _keep_querying(self, client: InternalClient) -> None:
        while not (self._stopping and self.latencies):
            sent = time.perf_counter()
            await self._query(client)
            self.latencies.append(time.perf_counter() - sent)
