"""Reports on all the workers of a host as on one pooler."""

import time
from collections import Counter
from collections.abc import Awaitable, Callable, Hashable
from functools import reduce
from operator import attrgetter
from typing import Any, Generic, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors.runtime.base import views
from pgbaton.actors.runtime.base.processes import resident_bytes
from pgbaton.actors.runtime.stats import merging
from pgbaton.actors.runtime.stats.reports import Reports
from pgbaton.actors.runtime.workers.worker_registry import WorkerRegistry

_V = TypeVar("_V", bound=Struct)


class _WorkerTotals(Generic[_V]):
    """Keeps what each worker last said, so that counters do not fall when it stalls or dies."""

    def __init__(self, key: Callable[[_V], Hashable], counters: Callable[[_V], _V]) -> None:
        self._key = key
        self._counters = counters
        self._latest: dict[int, list[_V]] = {}
        self._departed: dict[Hashable, _V] = {}

    def worker_left(self, index: int) -> None:
        last = map(self._counters, self._latest.pop(index, []))
        self._departed = merging.merged([*self._departed.values(), *last], self._key)

    def total(self, fresh: dict[int, list[_V]]) -> list[_V]:
        self._latest |= fresh
        live = merging.merged((v for each in self._latest.values() for v in each), self._key)
        if fresh:  # What no worker reports any more has been removed.
            self._departed = {key: view for key, view in self._departed.items() if key in live}
        return list(merging.merged([*live.values(), *self._departed.values()], self._key).values())


class MergedStats:
    """Implements `Reports`."""

    def __init__(
        self,
        running_workers: WorkerRegistry,
        workers: int,
        caps: Callable[[], Awaitable[list[views.CapView]]],
        stopping: Callable[[], bool],
    ) -> None:
        self._running_workers = running_workers
        self._workers = workers
        self._caps = caps
        self._pools = _WorkerTotals(attrgetter("database", "user"), merging.pool_counters)
        self._processes = _WorkerTotals(lambda _: None, merging.process_counters)
        self._lookups = _WorkerTotals(attrgetter("database"), merging.lookup_counters)
        self._stopping = stopping
        self._started_at = time.time()

    def worker_left(self, index: int) -> None:
        every: tuple[_WorkerTotals[Any], ...] = (self._pools, self._processes, self._lookups)
        for totals in every:
            totals.worker_left(index)

    async def _listed(self, method: Callable[[Reports], Awaitable[list[_V]]]) -> list[_V]:
        found = await self._running_workers.report(method)
        return [view for each in found.values() for view in each]

    async def sockets(self) -> list[views.SocketView]:
        return await self._listed(Reports.sockets)

    async def names(self) -> list[views.NameView]:
        return list({view.name: view for view in await self._listed(Reports.names)}.values())

    async def process(self) -> views.ProcessView:
        own = views.ProcessView(
            started_at=self._started_at, stopping=self._stopping(), memory_bytes=resident_bytes()
        )
        fresh = await self._running_workers.report(Reports.process)
        total = own
        for view in self._processes.total({index: [view] for index, view in fresh.items()}):
            total = merging.added(total, view)
        return replace(total, started_at=own.started_at, stopping=own.stopping, workers=len(fresh))

    async def auth_queries(self) -> list[views.AuthQueryView]:
        fresh = await self._running_workers.report(Reports.auth_queries)
        return self._lookups.total(fresh)

    async def pools(self) -> list[views.PoolView]:
        return self._pools.total(await self._running_workers.report(Reports.pools))

    async def caps(self) -> list[views.CapView]:
        # A pool's size and gate are caps only as a means of sharing them; pools report those.
        return [cap for cap in await self._caps() if cap.kind not in ("pool", "gate")]

    async def clients(self) -> list[views.ClientView]:
        return sorted(await self._listed(Reports.clients), key=_NUMBER)

    async def servers(self) -> list[views.ServerView]:
        found = await self._running_workers.report(Reports.servers)
        return [
            replace(view, number=view.number * self._workers + index)
            for index, each in found.items()
            for view in each
        ]

    async def waiters(self) -> list[views.WaiterView]:
        found = await self._listed(Reports.waiters)
        found.sort(key=lambda waiter: (waiter.database, waiter.user, -waiter.waited_us))
        ahead: Counter[tuple[str, str]] = Counter()
        for waiter in found:
            ahead[waiter.database, waiter.user] += 1
            waiter.position = ahead[waiter.database, waiter.user]
        return found

    async def inventory(self) -> views.Inventory:
        found = await self._running_workers.report(Reports.inventory)
        return reduce(merging.added, found.values(), views.Inventory())

    async def statements(self) -> list[views.StatementView]:
        """Each worker names its statements itself, so they are matched by their text."""
        found = await self._listed(Reports.statements)
        return list(merging.merged(found, attrgetter("database", "user", "text")).values())


_NUMBER = attrgetter("number")
