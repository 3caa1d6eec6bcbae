"""When a pool that was started at run time has outlived its use."""

import heapq
from collections.abc import Collection, Iterable

from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.routing import NO_DATABASE, PoolKey, is_automatic
from pgbaton.actors.topology.settings import Settings
from pgbaton.actors.topology.steps import Steps

# Of those under the wildcard that have neither clients nor backends, whatever the timeouts.
MAX_EMPTY_POOLS = 1024


def unused_pools(
    settings: Settings,
    pools: Iterable[tuple[PoolKey, PoolRuntime]],
    tunnelled: Collection[PoolRuntime],
    now_us: int,
) -> Steps[list[PoolKey]]:
    """`tunnelled` are the pools with replication connections."""
    gone: list[PoolKey] = []
    automatic: list[tuple[int, PoolKey, PoolRuntime]] = []
    wanted: set[str] = set()
    for key, pool in pools:
        is_in_use = pool.client_count or pool in tunnelled
        idle_ms = 0 if is_in_use else (now_us - pool.last_left_us) // 1000
        if not 0 < settings.general.autodb_idle_timeout <= idle_ms:
            wanted.add(key[0])
        if not is_in_use and _has_expired(pool, idle_ms):
            gone.append(key)
        elif not is_in_use and is_automatic(settings, key[0]):
            automatic.append((idle_ms, key, pool))
        yield
    empty: list[tuple[int, PoolKey]] = []  # A heap, the longest unused first.
    for idle_ms, key, pool in automatic:
        if key[0] not in wanted or _is_made_up(pool, idle_ms):
            gone.append(key)
        elif not pool.view.backends:
            heapq.heappush(empty, (-idle_ms, key))
            if len(empty) > MAX_EMPTY_POOLS:
                gone.append(heapq.heappop(empty)[1])
        yield
    return gone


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
