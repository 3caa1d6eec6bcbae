"""Keeps Python's garbage collector from walking thousands of pools while queries wait.

A full collection takes about 40 ms for each thousand pools, and cannot be done in slices.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_NEVER = 1 << 30
_MANY_POOLS = 250


class GarbageCollector:
    def __init__(self, count_pools: Callable[[], int], count_updates: Callable[[], int]) -> None:
        self._count_pools = count_pools
        self._count_updates = count_updates
        self._fewest = 0  # Since the last time that they were exempted.

    @contextmanager
    def postponed(self) -> Iterator[None]:
        """No full collection runs during the block."""
        thresholds, updates = gc.get_threshold(), self._count_updates()
        gc.set_threshold(*thresholds[:2], _NEVER)
        try:
            yield
        finally:
            self.exempt_new_pools(self._count_updates() - updates)
            gc.set_threshold(*thresholds)

    def exempt_new_pools(self, updated: int = 0) -> None:
        """With them goes all else that exists, and its cycles are never freed. So it is rare."""
        count = self._count_pools()
        self._fewest = min(self._fewest, count)
        if count + updated >= self._fewest + _MANY_POOLS:
            self._fewest = count
            gc.collect(1)
            gc.freeze()
