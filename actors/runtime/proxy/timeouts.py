"""Ends sessions that outlast a timeout. A sweep reads clocks that the relay keeps anyway."""

import asyncio
from collections.abc import Iterator
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.proxy.connections import ClientConnection
from pgbaton.actors.runtime.proxy.dialect import WaitLimit
from pgbaton.actors.runtime.proxy.periodic_checks import PeriodicChecks
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.settings import Role, Section, Settings
from pgbaton.protocol.causes import Cause

if TYPE_CHECKING:
    from pgbaton.actors.runtime.process.runtime import Runtime

_SHORTEST_PAUSE_MS = 20
_LONGEST_PAUSE_MS = 1000


class Timeout(Enum):
    """The value is the key, PostgreSQL's SQLSTATE, and PostgreSQL's name for it."""

    QUERY = ("query_timeout", "57014", "statement")
    IDLE_TRANSACTION = ("idle_transaction_timeout", "25P03", "idle-in-transaction")
    TRANSACTION = ("transaction_timeout", "25P04", "transaction")
    IDLE = ("client_idle_timeout", "57P05", "idle-session")

    def __init__(self, key: Cause, sqlstate: str, subject: str) -> None:
        self.key: Cause = key
        self.sqlstate = sqlstate
        self.text = f"terminating connection due to {subject} timeout ({key})"


class RunningTimeout(NamedTuple):
    timeout: Timeout
    since_us: int


def limit_ms(key: str, *levels: Section) -> int:
    """The first level that sets `key` decides, even with 0, which is no limit."""
    return next((value for level in levels if (value := getattr(level, key)) is not None), 0)


def first_expired(clocks: list[RunningTimeout], now_us: int, *levels: Section) -> Timeout | None:
    first, first_us = None, now_us + 1
    for timeout, since_us in clocks:
        limit_us = limit_ms(timeout.key, *levels) * 1000
        if limit_us and since_us + limit_us < first_us:
            first, first_us = timeout, since_us + limit_us
    return first


def _limits_in_use(settings: Settings, keys: list[str]) -> Iterator[int]:
    pools = settings.pools.values()
    users = (user for pool in pools for user in pool.users)
    for level in (settings.general, *pools, *users, *settings.users.values()):
        yield from filter(None, (limit_ms(key, level) for key in keys))


def sweep_pause_s(settings: Settings, timeouts: list[Timeout]) -> float | None:
    return _pause_s(settings, [timeout.key for timeout in timeouts])


def _pause_s(settings: Settings, keys: list[str]) -> float | None:
    """A tenth of the shortest limit, within bounds; None if there is nothing to sweep for."""
    shortest_ms = min(_limits_in_use(settings, keys), default=0)
    if not shortest_ms:
        return None
    return min(max(shortest_ms // 10, _SHORTEST_PAUSE_MS), _LONGEST_PAUSE_MS) / 1000


class TimeoutSweep:
    def __init__(self, runtime: "Runtime") -> None:
        self._runtime = runtime
        self._roles: dict[str, Role] = {}
        self._checks = PeriodicChecks(runtime)
        self._tasks: list[asyncio.Task[None]] = []
        # By client in an unsynced batch: its backend's byte count, and when that was first seen.
        self._quiet: dict[int, tuple[int, int]] = {}

    def configure(self, settings: Settings) -> None:
        self.stop()
        self._roles = settings.users
        self._tasks += self._checks.start(settings.general)
        # Busy clients are as few as the backends, so they can be looked at more often.
        busy: list[Timeout] = [timeout for timeout in Timeout if timeout is not Timeout.IDLE]
        if pause_s := sweep_pause_s(settings, busy):
            self._tasks.append(asyncio.create_task(self._sweep_leases(pause_s)))
        for limit in self._runtime.dialect.wait_limits:
            if pause_s := _pause_s(settings, [limit.key]):
                self._tasks.append(asyncio.create_task(self._sweep_waits(limit, pause_s)))
        if pause_s := sweep_pause_s(settings, [Timeout.IDLE]):
            self._tasks.append(asyncio.create_task(self._sweep_idle(pause_s)))

    def stop(self) -> None:
        while self._tasks:
            self._tasks.pop().cancel()

    async def _sweep_leases(self, pause_s: float) -> None:
        clients = self._runtime.clients
        while True:
            await asyncio.sleep(pause_s)
            self._quiet = {key: seen for key, seen in self._quiet.items() if key in clients}
            async for pool in in_slices(self._runtime.pools.values()):
                for backend in list(pool.backends.values()):
                    if backend.client is not None and backend.client.relaying:
                        self._enforce(backend.client, self._lease_clocks(backend.client))
                    for entry in backend.batch.running() if backend.batch else ():
                        kinds = (Timeout.TRANSACTION, Timeout.QUERY)
                        self._enforce(
                            entry, [RunningTimeout(kind, entry.active_us) for kind in kinds]
                        )

    async def _sweep_idle(self, pause_s: float) -> None:
        while True:
            await asyncio.sleep(pause_s)
            async for client in in_slices(self._runtime.clients.values()):
                if _is_idle(client):
                    self._enforce(client, [RunningTimeout(Timeout.IDLE, client.active_us)])

    async def _sweep_waits(self, limit: WaitLimit, pause_s: float) -> None:
        while True:
            await asyncio.sleep(pause_s)
            async for pool in in_slices(self._runtime.pools.values()):
                if pool.view.waiters and (not limit.is_for_logins or _is_cut_off(pool)):
                    self._end_waits(pool, limit)

    def _end_waits(self, pool: PoolRuntime, limit: WaitLimit) -> None:
        limit_us = limit_ms(limit.key, pool.user, pool.database, pool.general) * 1000
        cutoff_us = self._runtime.reactor.now_us() - limit_us
        for waiter in list(pool.view.waiters) if limit_us else ():
            client = self._runtime.clients.get(waiter.session)
            if client is not None and not (limit.is_for_logins and client.logged_in):
                since_us = client.connected_us if limit.is_for_logins else waiter.since_us
                if since_us <= cutoff_us:
                    client.fail(limit.sqlstate, limit.text)

    def _lease_clocks(self, client: ClientConnection) -> list[RunningTimeout]:
        backend = client.backend
        assert backend is not None
        clocks = []
        if client.transaction_began_us:
            clocks.append(RunningTimeout(Timeout.TRANSACTION, client.transaction_began_us))
        if client.query_began_us and backend.state.owed:
            clocks.append(RunningTimeout(Timeout.QUERY, client.query_began_us))
        elif client.query_began_us:
            # All is answered but no Sync came. The relay does not note when, so watch its bytes.
            moved = backend.bytes_sent + backend.bytes_received
            seen = self._quiet.get(client.number)
            if seen is None or seen[0] != moved:
                seen = self._quiet[client.number] = (moved, self._runtime.reactor.now_us())
            clocks.append(RunningTimeout(Timeout.IDLE_TRANSACTION, max(seen[1], client.active_us)))
        elif backend.state.status != ord("I"):
            clocks.append(RunningTimeout(Timeout.IDLE_TRANSACTION, client.active_us))
        return clocks

    def _enforce(self, client: ClientConnection, clocks: list[RunningTimeout]) -> None:
        pool, now_us = client.pool, self._runtime.reactor.now_us()
        user: Section | None = pool.user
        is_forced = pool.database.server_username == pool.user.username
        if is_forced and clocks and clocks[0].timeout is Timeout.IDLE:
            user = self._roles.get(client.user)  # An idle client is nothing to the backend's role.
        timeout = first_expired(clocks, now_us, *filter(None, (user, pool.database, pool.general)))
        if timeout is not None:
            client.fail(timeout.sqlstate, timeout.text, timeout.key)


def _is_cut_off(pool: PoolRuntime) -> bool:
    return not pool.backends and bool(pool.connecting or pool.last_failure)


def _is_idle(client: ClientConnection) -> bool:
    backend = client.backend
    if backend is None:
        return client.logged_in and not client.waiting
    return client.relaying and not client.query_began_us and backend.state.status == ord("I")
