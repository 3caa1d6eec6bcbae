"""Counts durations in buckets about 12% wide, for percentiles of the recent past."""

from collections.abc import Sequence
from typing import Final

WINDOW_US: Final = 15_000_000
_STEPS: Final = 8  # Buckets for each doubling.


def bucket_of(duration_us: int) -> int:
    shift = 0
    while duration_us >= 16:
        duration_us >>= 1
        shift += 1
    return shift * 8 + max(duration_us, 0)


def bucket_limit_us(bucket: int) -> int:
    """The longest duration that falls in `bucket`."""
    shift = max(bucket // _STEPS - 1, 0)
    return ((bucket - shift * _STEPS + 1) << shift) - 1


class Latency:
    def __init__(self) -> None:
        self.count = 0
        self.total_us = 0
        self.window_end_us = 0
        self.current: list[int] = []
        self.previous: list[int] = []
        self.earlier: list[int] = []

    def add(self, duration_us: int, now_us: int) -> None:
        if now_us >= self.window_end_us:
            self.advance(now_us)
        bucket = bucket_of(duration_us)
        if bucket >= len(self.current):
            self.current.extend([0] * (bucket + 1 - len(self.current)))
        counted = self.current[bucket]
        self.current[bucket] = counted + 1
        self.count += 1
        self.total_us += duration_us

    def advance(self, now_us: int) -> None:
        for _ in range(2):
            if now_us >= self.window_end_us:
                self.earlier = _added(self.earlier, self.previous)
                self.previous, self.current = self.current, []
                self.window_end_us += WINDOW_US
        if now_us >= self.window_end_us:
            self.window_end_us = now_us + WINDOW_US

    def recent(self, now_us: int) -> list[int]:
        """The buckets of the last 15 to 30 seconds. Looking changes nothing."""
        if now_us < self.window_end_us:
            return _added(self.current, self.previous)
        return list(self.current) if now_us < self.window_end_us + WINDOW_US else []

    def ever(self) -> list[int]:
        return _added(self.earlier, _added(self.current, self.previous))


def _added(left: list[int], right: list[int]) -> list[int]:
    longer, shorter = (left, right) if len(left) > len(right) else (right, left)
    if not shorter:
        return list(longer)
    return [a + b for a, b in zip(longer, shorter, strict=False)] + longer[len(shorter) :]


def percentile_us(buckets: Sequence[int], percent: float) -> int:
    """0 when nothing was counted."""
    wanted = sum(buckets) * percent / 100
    seen = 0
    for bucket, count in enumerate(buckets):
        seen += count
        if count and seen >= wanted:
            return bucket_limit_us(bucket)
    return 0
