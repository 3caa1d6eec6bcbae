"""Reads the clocks that the relay keeps anyway, for the sessions that a timeout may end."""

import asyncio

from pgbaton.actors.messages import ClocksRead
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.proxy.batching.batch import clients_of
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.dialect import Dialect, WaitLimit
from pgbaton.actors.runtime.proxy.periodic_checks import PeriodicChecks
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.session.lease import LeaseState
from pgbaton.actors.session.timeouts import IDLE, IDLE_TRANSACTION, QUERY, TRANSACTION
from pgbaton.actors.topology.resolved import Timeouts, resolve_timeouts
from pgbaton.actors.topology.revision import Revision
from pgbaton.actors.topology.settings import Role
from pgbaton.protocol.causes import Cause

_SHORTEST_PAUSE_MS = 20
_LONGEST_PAUSE_MS = 1000


def sweep_pause_s(revision: Revision, keys: list[str]) -> float | None:
    """A tenth of the shortest limit, within bounds; None if there is nothing to sweep for."""
    shortest_ms = min(filter(None, map(revision.shortest_timeout, keys)), default=0)
    if not shortest_ms:
        return None
    return min(max(shortest_ms // 10, _SHORTEST_PAUSE_MS), _LONGEST_PAUSE_MS) / 1000


class TimeoutSweep:
    def __init__(
        self, clients: dict[int, ClientConnection], pools: dict[str, PoolRuntime], dialect: Dialect
    ) -> None:
        self._clients = clients
        self._pools = pools
        self._dialect = dialect
        self._roles: dict[str, Role] = {}
        self._checks = PeriodicChecks(clients, pools)
        self._tasks: list[asyncio.Task[None]] = []
        self._pace: tuple[object, ...] = ()  # What the tasks were started for.
        # By client that owes a Sync: its backend's byte count, and when that was first seen.
        self._quiet: dict[int, tuple[int, int]] = {}

    def configure(self, revision: Revision) -> None:
        settings, self._roles = revision.settings, revision.settings.users
        pace = settings.general, *map(revision.shortest_timeout, Timeouts.__struct_fields__)
        if self._tasks and pace == self._pace:
            return  # Or frequent changes would put the sweeps off for ever.
        self.stop()
        self._pace = pace
        self._tasks += self._checks.start(settings.general)
        # Busy clients are as few as the backends, so they can be looked at more often.
        if pause_s := sweep_pause_s(revision, [QUERY, IDLE_TRANSACTION, TRANSACTION]):
            self._tasks.append(asyncio.create_task(self._sweep_leases(pause_s)))
        for limit in self._dialect.wait_limits:
            if pause_s := sweep_pause_s(revision, [limit.key]):
                self._tasks.append(asyncio.create_task(self._sweep_waits(limit, pause_s)))
        if pause_s := sweep_pause_s(revision, [IDLE]):
            self._tasks.append(asyncio.create_task(self._sweep_idle(pause_s)))

    def stop(self) -> None:
        while self._tasks:
            self._tasks.pop().cancel()

    async def _sweep_leases(self, pause_s: float) -> None:
        while True:
            await asyncio.sleep(pause_s)
            self._quiet = {key: seen for key, seen in self._quiet.items() if key in self._clients}
            async for pool in in_slices(self._pools.values()):
                for backend in list(pool.backends.values()):
                    for client in clients_of(backend):
                        self._report(client, self._lease_clocks(client, backend))

    async def _sweep_idle(self, pause_s: float) -> None:
        while True:
            await asyncio.sleep(pause_s)
            async for client in in_slices(self._clients.values()):
                if _is_idle(client):
                    self._report(client, {IDLE: client.active_us})

    async def _sweep_waits(self, limit: WaitLimit, pause_s: float) -> None:
        while True:
            await asyncio.sleep(pause_s)
            async for pool in in_slices(self._pools.values()):
                if pool.view.waiters and (not limit.is_for_logins or _is_cut_off(pool)):
                    self._end_waits(pool, limit)

    def _end_waits(self, pool: PoolRuntime, limit: WaitLimit) -> None:
        limit_us = getattr(pool.settings.timeouts, limit.key) * 1000
        cutoff_us = now_us() - limit_us
        for waiter in list(pool.view.waiters) if limit_us else ():
            client = self._clients.get(waiter.session)
            if client is not None and not (limit.is_for_logins and client.logged_in):
                since_us = client.connected_us if limit.is_for_logins else waiter.since_us
                if since_us <= cutoff_us:
                    client.fail(limit.sqlstate, limit.text)

    def _lease_clocks(
        self, client: ClientConnection, backend: BackendConnection
    ) -> dict[Cause, int]:
        """Since when each has been running."""
        if client.lease == LeaseState.BATCHED:
            return dict.fromkeys((TRANSACTION, QUERY), client.active_us)
        if client.lease != LeaseState.RELAYING:
            return {}
        clocks: dict[Cause, int] = {}
        if client.transaction_began_us:
            clocks[TRANSACTION] = client.transaction_began_us
        if client.query_began_us and backend.state.owed:
            clocks[QUERY] = client.query_began_us
        elif client.query_began_us:
            # All is answered but no Sync came. The relay does not note when, so watch its bytes.
            moved = backend.bytes_sent + backend.bytes_received
            seen = self._quiet.get(client.number)
            if seen is None or seen[0] != moved:
                seen = self._quiet[client.number] = (moved, now_us())
            clocks[IDLE_TRANSACTION] = max(seen[1], client.active_us)
        elif backend.state.status != ord("I"):
            clocks[IDLE_TRANSACTION] = client.active_us
        return clocks

    def _report(self, client: ClientConnection, since: dict[Cause, int]) -> None:
        """A message for every client at every sweep would crowd all else out of the trace."""
        clocks = tuple((key, at_us, self._limit_us(client, key)) for key, at_us in since.items())
        if any(0 < limit_us <= now_us() - at_us for _, at_us, limit_us in clocks):
            client.system.tell(ClocksRead(client.number, clocks))

    def _limit_us(self, client: ClientConnection, key: str) -> int:
        pool, timeouts = client.pool, client.pool.settings.timeouts
        if key == IDLE and pool.database.server_username == pool.user.username:
            # An idle client is nothing to the backend's role.
            timeouts = resolve_timeouts(pool.general, pool.database, self._roles.get(client.user))
        return int(getattr(timeouts, key)) * 1000


def _is_cut_off(pool: PoolRuntime) -> bool:
    return not pool.backends and bool(pool.connecting or pool.last_failure)


def _is_idle(client: ClientConnection) -> bool:
    if client.backend is None:
        return client.logged_in and client.lease == LeaseState.NO_LEASE
    is_between_queries = client.lease == LeaseState.RELAYING and not client.query_began_us
    return is_between_queries and client.backend.state.status == ord("I")
