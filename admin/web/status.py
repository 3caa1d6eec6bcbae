"""The JSON behind the status page."""

from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from itertools import zip_longest
from time import time

from msgspec import json

from pgbaton.actors.latency import percentile_us
from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.base.views import CapView, PoolView, WaiterView
from pgbaton.actors.runtime.process.control import Control
from pgbaton.admin.metrics.process import VERSION

WAITERS_SHOWN = 5
_POOL_FIELDS = (
    "user", "mode", "size", "floor", "paused", "clients_idle", "clients_active", "clients_waiting",
    "servers_active", "servers_idle", "servers_on_reserve",
)  # fmt: skip


@dataclass
class _DatabaseStatus:
    pools: list[dict[str, object]] = field(default_factory=list)
    cap: CapView | None = None
    longest_waiters: list[WaiterView] = field(default_factory=list)
    waiting_by_limit: Counter[str] = field(default_factory=Counter)
    recent: list[int] = field(default_factory=list)

    def add_pool(self, pool: PoolView) -> None:
        recent = pool.transactions.recent
        self.recent = [a + b for a, b in zip_longest(self.recent, recent, fillvalue=0)]
        busy = pool.servers_active + pool.servers_probing + pool.servers_login
        self.pools.append(
            {name: getattr(pool, name) for name in _POOL_FIELDS}
            | {
                "servers": busy + pool.servers_idle + pool.servers_closing,
                "transactions": pool.totals.transactions,
                "transaction_p50_us": percentile_us(recent, 50),
                "transaction_p99_us": percentile_us(recent, 99),
                "wait_p99_us": percentile_us(pool.waits.recent, 99),
            }
        )

    def add_waiter(self, waiter: WaiterView) -> None:
        self.waiting_by_limit[waiter.limit] += 1
        ranked = sorted([*self.longest_waiters, waiter], key=lambda each: -each.waited_us)
        self.longest_waiters = ranked[:WAITERS_SHOWN]


async def status(control: Control) -> AsyncIterator[bytes]:
    databases: defaultdict[str, _DatabaseStatus] = defaultdict(_DatabaseStatus)
    async for pool in in_slices(await control.reports.pools()):
        databases[pool.database].add_pool(pool)
    async for waiter in in_slices(await control.reports.waiters()):
        databases[waiter.database].add_waiter(waiter)
    shared_caps = []
    for cap in await control.reports.caps():
        if cap.kind == "database":
            databases[cap.name].cap = cap
        else:
            shared_caps.append(cap)
    process = await control.reports.process()
    summary = {
        "version": VERSION,
        "uptime_us": round((time() - process.started_at) * 1e6),
        "stopping": process.stopping,
        "shared_caps": shared_caps,
    }
    # The list of databases is spliced in by hand, so that other work can run between them.
    yield json.encode(summary).removesuffix(b"}") + b',"databases":['
    async for index, (name, database) in in_slices(enumerate(databases.items())):
        entry = {
            "name": name,
            "cap": database.cap,
            "pools": database.pools,
            "longest_waiters": database.longest_waiters,
            "waiting_by_limit": database.waiting_by_limit.most_common(),
            "transaction_p99_us": percentile_us(database.recent, 99),
        }
        yield (b"," if index else b"") + json.encode(entry)
    yield b"]}"
