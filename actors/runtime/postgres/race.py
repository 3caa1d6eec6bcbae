"""Staggered attempts: the next one starts when the last has failed or is taking long."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from pgbaton.actors.runtime.postgres.client import hang_up
from pgbaton.actors.runtime.postgres.connector import ConnectFailed, OpenedBackend

STAGGER_S = 0.25

Attempt = Callable[[], Coroutine[Any, Any, OpenedBackend]]


def _discard(attempt: asyncio.Task[OpenedBackend]) -> None:
    if not attempt.cancelled() and attempt.exception() is None:
        hang_up(attempt.result())


async def first_to_open(attempts: Iterable[Attempt]) -> OpenedBackend:
    """If all fail, the error names every cause, and is transient only if each of them is."""
    waiting = deque(attempts)
    running: list[asyncio.Task[OpenedBackend]] = []
    failures: list[ConnectFailed] = []
    try:
        while waiting or running:
            if waiting:
                running.append(asyncio.create_task(waiting.popleft()()))
            await asyncio.wait(
                running, timeout=STAGGER_S if waiting else None, return_when=asyncio.FIRST_COMPLETED
            )
            for attempt in [attempt for attempt in running if attempt.done()]:
                running.remove(attempt)
                try:
                    return attempt.result()
                except ConnectFailed as failure:
                    failures.append(failure)
    finally:
        for attempt in running:
            attempt.cancel()
            attempt.add_done_callback(_discard)
    decisive = min(failures, key=lambda failure: failure.transient)
    message = "; ".join(dict.fromkeys(failure.message for failure in failures))
    raise ConnectFailed(
        message, decisive.sqlstate, decisive.timed_out, decisive.transient, fault=decisive.fault
    )
