"""The settings each actor works by, resolved and free of secrets. Times are microseconds."""

from typing import Final, Literal

from msgspec import Struct

FOREVER: Final = 1 << 60
RETAINER: Final = "retainer"

CapKind = Literal["user", "database", "server"]


class CapShare(Struct, frozen=True):
    """A cap that a pool is under, and how many of its backends that cap may never take."""

    cap: str
    floor: int


class PoolLimits(Struct, frozen=True, kw_only=True):
    database: str
    user: str
    size: int
    min_size: int
    wait_timeout_us: int  # 0 never waits for a backend to come back.
    idle_timeout_us: int  # 0 is off, as for the next two.
    lifetime_us: int
    idle_check_us: int
    round_robin: bool
    parallel_creates: int
    warm_percent: int
    fast_retries: int
    adaptive_anticipation: bool
    eviction_age_us: int
    permit_timeout_us: int
    # Permits are taken in this order, the same for every pool, so caps cannot deadlock.
    caps: tuple[CapShare, ...]
    needs_first_login: bool = False  # No backend can be opened before a client has logged in.


class CapLimits(Struct, frozen=True, kw_only=True):
    kind: CapKind
    name: str
    size: int
    reserve_size: int = 0


class RetainLimits(Struct, frozen=True, kw_only=True):
    period_us: int
    max_closes: int  # 0 is no limit.
    pools: tuple[str, ...]


def arbiter_of(cap: str) -> str:
    return f"reserve/{cap}"
