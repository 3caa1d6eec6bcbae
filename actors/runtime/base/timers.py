"""Serves every actor's deadlines from one timer of the event loop."""

import asyncio
import heapq
import itertools
import time

from pgbaton.actors.messages import Address, Tick
from pgbaton.actors.runtime.base.mailbox import ActorSystem

_DISTANT_US = 3_600_000_000
_SHORTEST_PRUNED_HEAP = 1024


class Timers:
    def __init__(self, system: ActorSystem) -> None:
        self._system = system
        self._heap: list[tuple[int, int, Address]] = []
        self._prune_at = _SHORTEST_PRUNED_HEAP
        self._order = itertools.count()
        self._handle: asyncio.TimerHandle | None = None

    def set(self, actor: Address, at_us: int) -> None:
        earliest = not self._heap or at_us < self._heap[0][0]
        heapq.heappush(self._heap, (at_us, next(self._order), actor))
        if len(self._heap) >= self._prune_at:
            self._prune()
        if earliest:
            self._arm()

    def _prune(self) -> None:
        """A deadline years away never leaves by itself, and an actor heeds only its latest."""
        horizon_us = time.monotonic_ns() // 1000 + _DISTANT_US
        distant = sorted((e for e in self._heap if e[0] > horizon_us), key=lambda e: e[1])
        latest = {entry[2]: entry for entry in distant if entry[2] in self._system.actors}
        self._heap = [entry for entry in self._heap if entry[0] <= horizon_us]
        self._heap += latest.values()
        heapq.heapify(self._heap)
        self._prune_at = max(2 * len(self._heap), _SHORTEST_PRUNED_HEAP)

    def stop(self) -> None:
        self._heap.clear()
        self._arm()

    def _arm(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
            self._handle = None
        if self._heap:
            delay_s = self._heap[0][0] / 1e6 - time.monotonic()
            # The loop counts whole milliseconds; without rounding up it would spin.
            delay_s = delay_s + 0.0005 if delay_s > 0 else 0
            self._handle = asyncio.get_running_loop().call_later(delay_s, self._fire)

    def _fire(self) -> None:
        now_us = time.monotonic_ns() // 1000
        due = []
        while self._heap and self._heap[0][0] <= now_us:
            due.append(heapq.heappop(self._heap)[2])
        self._arm()
        for actor in due:
            self._system.tell(Tick(actor))
