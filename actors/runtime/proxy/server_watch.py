"""Notices that a warm pool, which opens nothing, is connected to the wrong server."""

import asyncio
import time
from contextlib import suppress

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.postgres.client import hang_up
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.resolver import is_name
from pgbaton.actors.runtime.postgres.selection import Login, Servers
from pgbaton.actors.runtime.postgres.server_roles import EXCLUSIVE_TARGETS
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.endpoints import endpoints_of
from pgbaton.actors.topology.resolved import PoolSettings

_PERIOD_S = 1.0
_PARALLEL_ROLE_CHECKS = 4


class ServerWatch:
    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._tasks: dict[PoolRuntime, asyncio.Task[None]] = {}
        self._role_checks = asyncio.Semaphore(_PARALLEL_ROLE_CHECKS)

    def update(self, pool: PoolRuntime, settings: PoolSettings) -> list[m.Message]:
        """Gives a pool its new settings. Returns what closes the backends that they outdate."""
        before = set(endpoints_of(pool.database))
        if pool.update(settings):
            return [m.Reconnect(pool.address)]
        staying = before.intersection(endpoints_of(pool.database))
        if staying == before:
            return []
        listed = self._servers.listed(pool)
        return [pool.reconnect({each for each in listed if listed[each][0] in staying})]

    def watch(self, pool: PoolRuntime) -> None:
        """Watches the pool for as long as it has backends."""
        if pool not in self._tasks and (
            pool.database.target_session_attrs != "any"
            or any(is_name(endpoint.host) for endpoint in endpoints_of(pool.database))
        ):
            self._tasks[pool] = asyncio.create_task(self._run(pool))

    async def _run(self, pool: PoolRuntime) -> None:
        checked_at = time.monotonic()
        try:
            while pool.backends:
                interval_s = pool.general.server_role_check_interval / 1000
                await asyncio.sleep(min(interval_s or _PERIOD_S, _PERIOD_S))
                self.check_addresses(pool)
                if interval_s and time.monotonic() - checked_at >= interval_s:
                    async with self._role_checks:
                        await self._check_roles(pool)
                    checked_at = time.monotonic()
        finally:
            del self._tasks[pool]

    def check_addresses(self, pool: PoolRuntime) -> None:
        listed = self._servers.listed(pool)
        if pool.addresses_in_use() - listed.keys() and pool.general.dns_retire_backends:
            pool.retire_backends("DNS no longer lists their address", listed)

    async def _check_roles(self, pool: PoolRuntime) -> None:
        """Logging in is the check: selection retires the backends if it finds a change."""
        target = pool.database.target_session_attrs
        for address in pool.addresses_in_use():
            if target == "any" or pool.view.paused or pool.view.retired:
                return
            with suppress(ConnectFailed):
                if target in EXCLUSIVE_TARGETS:
                    hang_up(await self._servers.open(pool))
                elif place := self._servers.listed(pool).get(address):
                    hang_up(await self._servers.attempt(pool, Login.of(pool), *place))
