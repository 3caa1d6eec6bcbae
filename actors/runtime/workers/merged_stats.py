"""Reports on all the workers of a host as on one pooler."""

from collections import Counter
from collections.abc import Awaitable, Callable, Hashable
from functools import reduce
from operator import attrgetter
from typing import Any, Generic, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors.runtime.base import views
from pgbaton.actors.runtime.stats import merging
from pgbaton.actors.runtime.workers.worker_registry import WorkerRegistry

_V = TypeVar("_V", bound=Struct)


class _WorkerTotals(Generic[_V]):
    """Keeps what each worker last said, so that counters do not fall when it stalls or dies."""

    def __init__(self, key: Callable[[_V], Hashable], counters: Callable[[_V], _V]) -> None:
        self._key = key
        self._counters = counters
        self._latest: dict[int, list[_V]] = {}
        self._departed: dict[Hashable, _V] = {}

    def close_account(self, index: int) -> None:
        last = map(self._counters, self._latest.pop(index, []))
        self._departed = merging.merged([*self._departed.values(), *last], self._key)

    def total(self, fresh: dict[int, list[_V]]) -> list[_V]:
        self._latest |= fresh
        live = merging.merged((v for each in self._latest.values() for v in each), self._key)
        if fresh:  # What no worker reports any more has been removed.
            self._departed = {key: view for key, view in self._departed.items() if key in live}
        return list(merging.merged([*live.values(), *self._departed.values()], self._key).values())


class MergedStats:
    """Implements `control.Reports`."""

    def __init__(
        self,
        running_workers: WorkerRegistry,
        workers: int,
        caps: Callable[[], Awaitable[list[views.CapView]]],
    ) -> None:
        self._running_workers = running_workers
        self._workers = workers
        self._caps = caps
        self._pools = _WorkerTotals(attrgetter("database", "user"), merging.pool_counters)
        self._processes = _WorkerTotals(lambda _: None, merging.process_counters)
        self._lookups = _WorkerTotals(attrgetter("database"), merging.lookup_counters)
        running_workers.on_departure = self._close_accounts

    def _close_accounts(self, index: int) -> None:
        ledgers: tuple[_WorkerTotals[Any], ...] = (self._pools, self._processes, self._lookups)
        for ledger in ledgers:
            ledger.close_account(index)

    async def _listed(self, verb: str, kind: type[list[_V]]) -> list[_V]:
        return [
            view
            for each in (await self._running_workers.ask_all(verb, kind)).values()
            for view in each
        ]

    async def process(self, own: views.ProcessView) -> views.ProcessView:
        fresh = await self._running_workers.ask_all("process", views.ProcessView)
        total = own
        for view in self._processes.total({index: [view] for index, view in fresh.items()}):
            total = merging.added(total, view)
        return replace(total, started_at=own.started_at, stopping=own.stopping, workers=len(fresh))

    async def auth_queries(self) -> list[views.AuthQueryView]:
        fresh = await self._running_workers.ask_all("auth_queries", list[views.AuthQueryView])
        return self._lookups.total(fresh)

    async def pools(self) -> list[views.PoolView]:
        return self._pools.total(await self._running_workers.ask_all("pools", list[views.PoolView]))

    async def caps(self) -> list[views.CapView]:
        # A pool's size and gate are caps only as a means of sharing them; pools report those.
        return [cap for cap in await self._caps() if cap.kind not in ("pool", "gate")]

    async def clients(self) -> list[views.ClientView]:
        return sorted(await self._listed("clients", list[views.ClientView]), key=_NUMBER)

    async def servers(self) -> list[views.ServerView]:
        found = await self._running_workers.ask_all("servers", list[views.ServerView])
        return [
            replace(view, number=view.number * self._workers + index)
            for index, each in found.items()
            for view in each
        ]

    async def waiters(self) -> list[views.WaiterView]:
        found = await self._listed("waiters", list[views.WaiterView])
        found.sort(key=lambda waiter: (waiter.database, waiter.user, -waiter.waited_us))
        ahead: Counter[tuple[str, str]] = Counter()
        for waiter in found:
            ahead[waiter.database, waiter.user] += 1
            waiter.position = ahead[waiter.database, waiter.user]
        return found

    async def inventory(self) -> views.Inventory:
        found = await self._running_workers.ask_all("inventory", views.Inventory)
        return reduce(merging.added, found.values(), views.Inventory())

    async def statements(self) -> list[views.StatementView]:
        """Each worker names its statements itself, so they are matched by their text."""
        found = await self._listed("statements", list[views.StatementView])
        return list(merging.merged(found, attrgetter("database", "user", "text")).values())


_NUMBER = attrgetter("number")
