"""What happened to one pool and its clients during a run."""

import math
from collections import Counter

from msgspec import Struct, field


class PoolTotals(Struct):
    waits_us: list[int] = field(default_factory=list)  # Of the requests that were served.
    errors: Counter[str] = field(default_factory=Counter)  # By cause.
    connects: int = 0
    evictions: int = 0  # Backends it gave up to a cap.

    def wait_us(self, percent: float) -> int:
        """By nearest rank; 0 when nobody was served."""
        rank = math.ceil(len(self.waits_us) * percent / 100)
        return sorted(self.waits_us)[max(rank - 1, 0)] if self.waits_us else 0
