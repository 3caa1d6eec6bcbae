"""The settings each actor works by, resolved and free of secrets. Times are microseconds."""

from functools import lru_cache
from typing import Final, Literal

from msgspec import Struct

FOREVER: Final = 1 << 60
JANITOR: Final = "retainer"  # Its address in every trace.
_REMEMBERED_POOLS: Final = 8192  # A full cap looks at the address of each member for each message.

# With several workers, pool_size and the burst gate are caps too. A permit of the gate is held only
# while its backend logs in.
CapKind = Literal["user", "database", "server", "pool", "gate"]
CAP_KEYS: Final = {
    "user": "max_user_connections",
    "database": "max_db_connections",
    "server": "max_server_connections",
    "pool": "pool_size",
    "gate": "scaling_max_parallel_creates",
}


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
    batch_size: int = 1  # How many waiters with one batch key may share a backend.
    needs_first_login: bool = False  # No backend can be opened before a client has logged in.
    shared: bool = False  # Other workers have a pool for the same database and user.
    overflow_size: int = 0  # Beyond `size`, for clients that have waited the delay.
    overflow_delay_us: int = 0
    login_retry_us: int = 0  # 0 leaves the pause after a failed login to the runtime.
    max_leases: int = 0  # Of one backend; 0 is no limit.
    keeps_young: bool = False  # `eviction_age_us` holds even if a client is refused for it.


class CapLimits(Struct, frozen=True, kw_only=True):
    kind: CapKind
    name: str
    size: int
    reserve_size: int = 0
    reserve_delay_us: int = 0  # If set, the reserve is a pool's overflow, without slots.


class RetainLimits(Struct, frozen=True, kw_only=True):
    period_us: int
    max_closes: int  # 0 is no limit.
    pools: tuple[str, ...]


def group_name(limits: PoolLimits) -> str:
    """`user@database`. Either name may hold an @, so the database's is escaped."""
    return f"{limits.user}@{limits.database.replace('%', '%25').replace('@', '%40')}"


@lru_cache(maxsize=_REMEMBERED_POOLS)
def group_of(pool: str) -> str:
    """The same for the pools that one database and user has in every worker."""
    return pool.split("/", 2)[-1]


@lru_cache(maxsize=_REMEMBERED_POOLS)
def holder_of(pool: str) -> str:
    """Of `pool/<holder>:<incarnation>/<user>@<database>`; empty where there is one process."""
    return pool.partition("/")[2].partition("/")[0].rpartition(":")[0]


def is_placeholder(pool: str) -> bool:
    return pool.startswith("limbo/")


def is_pool_size(cap: str) -> bool:
    return cap.startswith("cap/pool/")


def is_gate(cap: str) -> bool:
    return cap.startswith("cap/gate/")


def arbiter_of(cap: str) -> str:
    return f"reserve/{cap}"
