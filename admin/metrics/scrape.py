"""Turns the metric tables into Prometheus text, in pieces small enough not to delay queries."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.metrics_core import Metric as Family
from prometheus_client.registry import Collector

from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.base.views import PoolView, ServerView
from pgbaton.actors.runtime.process.control import Control
from pgbaton.admin.metrics.auth_query import AUTH_QUERIES, DROPPED_PARAMETERS
from pgbaton.admin.metrics.batching import BATCHING
from pgbaton.admin.metrics.caps import CAPS, DATABASE_CAPS
from pgbaton.admin.metrics.model import MetricTable, V
from pgbaton.admin.metrics.pools import CACHES, CHECKS, POOLS, USERS, LiveCaches
from pgbaton.admin.metrics.process import PROCESS, WEB_LOGINS, WEB_REQUESTS, WebCounts
from pgbaton.admin.metrics.resources import RESOURCES, Resources
from pgbaton.admin.metrics.server_logins import SERVER_LOGINS, entries
from pgbaton.admin.metrics.statement_memory import StatementMemory, interned, memory_by_pool

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
TABLES: tuple[MetricTable[Any], ...] = (
    PROCESS,
    RESOURCES,
    SERVER_LOGINS,
    DATABASE_CAPS,
    CAPS,
    POOLS,
    BATCHING,
    CHECKS,
    USERS,
    CACHES,
    AUTH_QUERIES,
    DROPPED_PARAMETERS,
    WEB_REQUESTS,
    WEB_LOGINS,
)
_SUBJECTS_PER_PIECE = 16


@dataclass
class _Piece(Collector):
    family: Family

    def collect(self) -> list[Family]:
        return [self.family]


async def scrape(control: Control, web: WebCounts) -> AsyncIterator[bytes]:
    pools, caps = await control.reports.pools(), await control.reports.caps()
    lookups = await control.reports.auth_queries()
    process, inventory = await control.reports.process(), await control.reports.inventory()
    servers = await control.reports.servers()
    memory = await memory_by_pool(await control.reports.clients())
    for pieces in (
        _render(PROCESS, [process]),
        _render(RESOURCES, [Resources(inventory, interned(inventory, memory))]),
        _render(SERVER_LOGINS, entries(control.settings, process, servers)),
        _render(DATABASE_CAPS, [cap for cap in caps if cap.kind == "database"]),
        _render(CAPS, caps),
        _render(POOLS, pools),
        _render(BATCHING, [pool for pool in pools if pool.batching or pool.batches]),
        _render(CHECKS, [pools]),
        _render(USERS, pools),
        _render(CACHES, await _live_caches(pools, servers, memory)),
        _render(AUTH_QUERIES, lookups),
        _render(DROPPED_PARAMETERS, lookups),
        _render(WEB_REQUESTS, list(web.requests.items())),
        _render(WEB_LOGINS, list(web.logins.items())),
    ):
        async for piece in pieces:
            yield piece


async def _render(table: MetricTable[V], subjects: Sequence[V]) -> AsyncIterator[bytes]:
    labelled = [(table.labels_of(each), each) async for each in in_slices(subjects)]
    starts = range(0, len(labelled) or 1, _SUBJECTS_PER_PIECE)
    async for metric, start in in_slices((m, start) for m in table.metrics for start in starts):
        text = generate_latest(_Piece(metric.family(labelled[start : start + _SUBJECTS_PER_PIECE])))
        # HELP and TYPE may appear only once for each family.
        yield text.split(b"\n", 2)[2] if start else text


async def _live_caches(
    pools: list[PoolView], servers: list[ServerView], memory: dict[tuple[str, str], StatementMemory]
) -> list[LiveCaches]:
    caches = {
        (pool.user, pool.database): LiveCaches(
            pool.user, pool.database, memory[pool.database, pool.user]
        )
        for pool in pools
    }
    async for server in in_slices(servers):
        if cache := caches.get((server.user, server.database)):
            cache.hits += server.cache_hits
            cache.misses += server.cache_misses
    return list(caches.values())
