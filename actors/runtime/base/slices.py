"""Runs long work on the event loop without holding up queries."""

import asyncio
import gc
from typing import TypeVar

from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.topology.steps import Steps

_T = TypeVar("_T")
_SLICE_US = 1000


async def sliced(steps: Steps[_T]) -> _T:
    """Lets the loop run about once a millisecond, but never after the last step."""
    until_us = now_us() + _SLICE_US
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: _T = end.value
            return result
        if now_us() > until_us:
            # Work that frees as much as it makes starts no collection, until all is due at once.
            gc.collect(1)
            await asyncio.sleep(0)
            until_us = now_us() + _SLICE_US
