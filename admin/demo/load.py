"""Keeps many clients busy and records what they saw."""

import asyncio
import itertools
import math
import time
from array import array
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from pgbaton.admin.demo.client import Client, DemoError, Target

_PATIENCE_SECONDS = 60
_PROGRESS_SECONDS = 0.1


@dataclass
class Tally:
    seconds: float = 0
    latencies: "array[float]" = field(default_factory=lambda: array("f"))
    backends: set[bytes | None] = field(default_factory=set)


def percentile(ordered: Sequence[float], fraction: float) -> float:
    return ordered[max(math.ceil(len(ordered) * fraction) - 1, 0)]


async def drive(
    target: Target, clients: int, seconds: float, on_progress: Callable[[Tally], None]
) -> Tally:
    try:
        async with asyncio.timeout(seconds + _PATIENCE_SECONDS):
            with ExitStack() as cleanup:
                connected = []
                for _ in range(clients):
                    connected.append(client := await Client.connect(target))
                    cleanup.callback(client.close)
                    await client.log_in(target)
                return await _run_queries(connected, seconds, on_progress)
    except TimeoutError:
        raise DemoError("the pooler stopped answering") from None


async def _run_queries(
    clients: list[Client], seconds: float, on_progress: Callable[[Tally], None]
) -> Tally:
    tally = Tally()
    tickets = itertools.count()
    start = time.perf_counter()

    async def keep_querying(client: Client) -> None:
        while True:
            ticket = b"%d" % next(tickets)
            sent = time.perf_counter()
            row = await client.fetch_row(b"SELECT %b, pg_backend_pid()" % ticket)
            answered = time.perf_counter()
            if row[:1] != [ticket]:
                raise DemoError("a client got the answer to another query")
            tally.latencies.append(answered - sent)
            tally.backends.add(row[1])
            tally.seconds = answered - start
            if tally.seconds >= seconds:
                return

    everyone = asyncio.gather(*map(keep_querying, clients))
    try:
        while not everyone.done():
            await asyncio.wait([everyone], timeout=_PROGRESS_SECONDS)
            on_progress(tally)
    finally:
        everyone.cancel()
        await asyncio.gather(everyone, return_exceptions=True)
    everyone.result()
    return tally
