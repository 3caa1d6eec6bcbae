"""Background work on the event loop."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from typing import Any, TypeVar

from pgbaton.actors.runtime.base.syscalls import now_us

_T = TypeVar("_T")
_SLICE_US = 1000
_POLL_S = 0.01
_tasks: set[asyncio.Task[None]] = set()


def spawn(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    """The loop holds tasks weakly, so they are kept here until they end."""
    task = asyncio.get_running_loop().create_task(work)
    _tasks.add(task)
    task.add_done_callback(_tasks.discard)
    return task


async def in_slices(items: Iterable[_T]) -> AsyncIterator[_T]:
    """Lets the event loop run about once a millisecond."""
    until_us = now_us() + _SLICE_US
    items = deque(items)  # Let go one by one: freeing thousands of pools at once holds queries.
    while items:
        yield items.popleft()
        if now_us() > until_us:
            await asyncio.sleep(0)
            until_us = now_us() + _SLICE_US


async def until(condition: Callable[[], bool], timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() >= deadline:
            return False
        await asyncio.sleep(_POLL_S)
    return True
