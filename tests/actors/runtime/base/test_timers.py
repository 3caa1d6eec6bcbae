import asyncio
import time
from types import SimpleNamespace

from pgbaton.actors.runtime.base.timers import Timers

YEAR_US = 365 * 86_400_000_000


def test_of_deadlines_years_away_only_an_actors_latest_is_kept():
    async def deadlines_kept():
        timers = Timers(SimpleNamespace(actors={"busy": None, "quiet": None}))
        timers.set("quiet", now_us + YEAR_US)
        timers.set("busy", now_us + 60_000_000)
        for step in range(10_000):
            timers.set("busy", now_us + YEAR_US + step)
        kept = {(actor, at_us - now_us) for at_us, _, actor in timers._heap}
        timers.stop()
        return kept

    now_us = time.monotonic_ns() // 1000
    kept = asyncio.run(deadlines_kept())
    assert {("quiet", YEAR_US), ("busy", 60_000_000), ("busy", YEAR_US + 9999)} <= kept
    assert len(kept) <= 1024
