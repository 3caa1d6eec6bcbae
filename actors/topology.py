"""Works out from the settings which pools and caps there are, and the limits of each."""

from collections import Counter
from typing import TypeVar

from msgspec import Struct

from pgbaton.actors.limits import CapLimits, CapShare, PoolLimits
from pgbaton.actors.settings import Database, General, Settings, User

_T = TypeVar("_T")
PoolKey = tuple[str, str]  # (database, user)


class Topology(Struct, frozen=True):
    pools: dict[PoolKey, PoolLimits]
    caps: dict[str, CapLimits]  # By the address of the coordinator.


def inherited(own: _T | None, default: _T) -> _T:
    return default if own is None else own


def effective_minimum(database: Database, user: User) -> int:
    return min(user.pool_size, max(user.min_pool_size, database.min_guaranteed_pool_size))


def server_name(database: Database) -> str:
    return f"{database.server_host}:{database.server_port}"


def _tightest(sizes: dict[str, int], name: str, size: int) -> None:
    if size:
        sizes[name] = min(size, sizes.get(name, size))


def user_caps(settings: Settings, key: str) -> dict[str, int]:
    """A per-user cap set in any one pool holds for that name everywhere; the lowest wins."""
    sizes: dict[str, int] = {}
    named: dict[str, int] = {}
    for database in settings.pools.values():
        for user in database.users:
            own = getattr(user, key)
            named[user.username] = named.get(user.username, 0) + (own is not None)
            _tightest(sizes, user.username, own or 0)
    for name, overrides in named.items():
        if not overrides:
            _tightest(sizes, name, getattr(settings.general, key))
    return sizes


def server_caps(settings: Settings) -> dict[str, int]:
    sizes: dict[str, int] = {}
    overridden = set()
    for database in settings.pools.values():
        if database.max_server_connections is not None:
            overridden.add(server_name(database))
            _tightest(sizes, server_name(database), database.max_server_connections)
    for name in {server_name(database) for database in settings.pools.values()} - overridden:
        _tightest(sizes, name, settings.general.max_server_connections)
    return sizes


def cap_address(cap: CapLimits) -> str:
    return f"cap/{cap.kind}/{cap.name}"


def plan(settings: Settings) -> Topology:
    by_user, by_server = user_caps(settings, "max_user_connections"), server_caps(settings)
    chains: dict[PoolKey, list[CapLimits]] = {}
    minimums: Counter[CapLimits] = Counter()
    for name, database in settings.pools.items():
        server = server_name(database)
        for user in database.users:
            chain = [
                CapLimits(kind="user", name=user.username, size=by_user.get(user.username, 0)),
                CapLimits(
                    kind="database",
                    name=name,
                    size=database.max_db_connections,
                    reserve_size=database.reserve_pool_size,
                ),
                CapLimits(kind="server", name=server, size=by_server.get(server, 0)),
            ]
            chains[name, user.username] = [cap for cap in chain if cap.size]
            for cap in chains[name, user.username]:
                minimums[cap] += effective_minimum(database, user)

    pools = {}
    for name, database in settings.pools.items():
        for user in database.users:
            minimum = effective_minimum(database, user)
            # Minimums that a cap cannot all honour shrink in proportion, or the last to come
            # would wait for ever.
            shares = tuple(
                CapShare(cap_address(cap), minimum * cap.size // max(cap.size, minimums[cap]))
                for cap in chains[name, user.username]
            )
            pools[name, user.username] = pool_limits(settings.general, name, database, user, shares)
    return Topology(pools, {cap_address(cap): cap for cap in minimums})


def pool_limits(
    general: General, name: str, database: Database, user: User, caps: tuple[CapShare, ...]
) -> PoolLimits:
    lifetime = inherited(database.server_lifetime, general.server_lifetime)
    creates = general.scaling_max_parallel_creates
    return PoolLimits(
        database=name,
        user=user.username,
        size=user.pool_size,
        min_size=user.min_pool_size,
        wait_timeout_us=general.query_wait_timeout * 1000,
        idle_timeout_us=inherited(database.idle_timeout, general.idle_timeout) * 1000,
        lifetime_us=inherited(user.server_lifetime, lifetime) * 1000,
        idle_check_us=general.server_idle_check_timeout * 1000,
        round_robin=general.server_round_robin,
        parallel_creates=min(creates, inherited(general.max_concurrent_creates, creates)),
        warm_percent=inherited(database.scaling_warm_pool_ratio, general.scaling_warm_pool_ratio),
        fast_retries=inherited(database.scaling_fast_retries, general.scaling_fast_retries),
        adaptive_anticipation=general.scaling_adaptive_anticipation,
        eviction_age_us=database.min_connection_lifetime * 1000,
        permit_timeout_us=database.reserve_pool_timeout * 1000,
        caps=caps,
        needs_first_login=user.password.startswith("SCRAM-SHA-256$")
        and user.server_password is None
        and user.server_username in (None, user.username),
    )
