"""When a pool that was started at run time has outlived its use."""

from pgbaton.actors.catalog import PoolKey, is_automatic
from pgbaton.actors.runtime.site import Site
from pgbaton.actors.settings import Settings
from pgbaton.actors.topology import inherited


def disused_pools(settings: Settings, sites: dict[PoolKey, Site], now_us: int) -> list[PoolKey]:
    unused_ms = {
        key: (now_us - site.last_left_us) // 1000
        for key, site in sites.items()
        if not site.client_count
    }
    limit_ms = settings.general.autodb_idle_timeout
    wanted = {key[0] for key in sites if not 0 < limit_ms <= unused_ms.get(key, 0)}
    return [
        key
        for key, idle_ms in unused_ms.items()
        if _has_expired(sites[key], idle_ms)
        or (key[0] not in wanted and is_automatic(settings, key[0]))
    ]


def _has_expired(site: Site, idle_ms: int) -> bool:
    limit_ms = site.general.pool_idle_timeout
    if limit_ms is not None:
        return not site.pool.backends and 0 < limit_ms <= idle_ms
    limit_ms = inherited(site.database.idle_timeout, site.general.idle_timeout)
    return not site.pool.backends or 0 < limit_ms <= idle_ms


def may_rest(site: Site) -> bool:
    """`default_min_pool_size` is kept only for clients who are there, or for a forced role."""
    database = site.database
    keeps_minimum = site.client_count or database.server_username is not None
    return bool(database.default_min_pool_size) and not keeps_minimum
