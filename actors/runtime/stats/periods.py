"""The periods over which statistics are averaged."""

import asyncio
import time
from collections.abc import Callable

from pgbaton.actors.topology.settings import Settings

_LOOK_AGAIN_S = 1.0


async def period_passed(settings: Callable[[], Settings]) -> None:
    """Waits for `stats_period`, which a reload may shorten meanwhile."""
    began = time.monotonic()
    while (left_s := began + settings().general.stats_period / 1000 - time.monotonic()) > 0:
        await asyncio.sleep(min(left_s, _LOOK_AGAIN_S))
