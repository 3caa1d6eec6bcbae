"""When a pool that was started at run time has outlived its use."""

from collections.abc import Collection

from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.routing import NO_DATABASE, PoolKey, is_automatic
from pgbaton.actors.topology.settings import Settings

# Of those under the wildcard that have neither clients nor backends, whatever the timeouts.
MAX_EMPTY_POOLS = 1024


def unused_pools(
    settings: Settings,
    pools: dict[PoolKey, PoolRuntime],
    tunnelled: Collection[PoolRuntime],
    now_us: int,
) -> list[PoolKey]:
    """`tunnelled` are the pools with replication connections."""
    unused_ms = {
        key: (now_us - pool.last_left_us) // 1000
        for key, pool in pools.items()
        if not (pool.client_count or pool in tunnelled)
    }
    gone = {key for key, idle_ms in unused_ms.items() if _has_expired(pools[key], idle_ms)}
    limit_ms = settings.general.autodb_idle_timeout
    wanted = {key[0] for key in pools if not 0 < limit_ms <= unused_ms.get(key, 0)}
    automatic = [key for key in unused_ms if is_automatic(settings, key[0])]
    gone.update(
        key for key in automatic if key[0] not in wanted or _is_made_up(pools[key], unused_ms[key])
    )
    empty = [key for key in automatic if key not in gone and not pools[key].view.backends]
    gone.update(sorted(empty, key=unused_ms.__getitem__)[MAX_EMPTY_POOLS:])
    return sorted(gone)


def _is_made_up(pool: PoolRuntime, idle_ms: int) -> bool:
    """The server has no such database, and the pause after that failure is over."""
    failure = pool.last_failure
    is_missing = failure is not None and failure.sqlstate == NO_DATABASE and not pool.backends
    return is_missing and idle_ms >= pool.general.server_login_retry


def _has_expired(pool: PoolRuntime, idle_ms: int) -> bool:
    limit_ms = pool.general.pool_idle_timeout
    if limit_ms is not None:
        return not pool.view.backends and 0 < limit_ms <= idle_ms
    limit_ms = pool.settings.idle_timeout
    return not pool.view.backends or 0 < limit_ms <= idle_ms


def may_rest(pool: PoolRuntime) -> bool:
    """`default_min_pool_size` is kept only for clients who are there, or for a forced role."""
    database = pool.database
    keeps_minimum = pool.client_count or database.server_username is not None
    return bool(database.default_min_pool_size) and not keeps_minimum
