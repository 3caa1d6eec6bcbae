"""Notices that a warm pool, which opens nothing, is connected to the wrong server."""

import asyncio
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from pgbaton.actors.runtime.postgres.client import hang_up
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.resolver import is_name
from pgbaton.actors.runtime.postgres.selection import Login, Servers, addresses_in_use, retire
from pgbaton.actors.runtime.postgres.server_roles import EXCLUSIVE_TARGETS
from pgbaton.actors.topology.endpoints import endpoints_of

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime

_PERIOD_S = 1.0
_PARALLEL_ROLE_CHECKS = 4


class Watch:
    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._tasks: dict[PoolRuntime, asyncio.Task[None]] = {}
        self._role_checks = asyncio.Semaphore(_PARALLEL_ROLE_CHECKS)

    def cover(self, pool: "PoolRuntime") -> None:
        """Watches the pool for as long as it has backends."""
        if pool not in self._tasks and (
            pool.database.target_session_attrs != "any"
            or any(is_name(endpoint.host) for endpoint in endpoints_of(pool.database))
        ):
            self._tasks[pool] = asyncio.create_task(self._watch(pool))

    async def _watch(self, pool: "PoolRuntime") -> None:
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

    def check_addresses(self, pool: "PoolRuntime") -> None:
        listed = self._servers.listed(pool)
        if addresses_in_use(pool) - listed.keys() and pool.general.dns_retire_backends:
            retire(pool, "DNS no longer lists their address", listed)

    async def _check_roles(self, pool: "PoolRuntime") -> None:
        """Logging in is the check: selection retires the backends if it finds a change."""
        target = pool.database.target_session_attrs
        for address in addresses_in_use(pool):
            if target == "any" or pool.view.paused or pool.view.retired:
                return
            with suppress(ConnectFailed):
                if target in EXCLUSIVE_TARGETS:
                    hang_up(await self._servers.open(pool))
                elif place := self._servers.listed(pool).get(address):
                    hang_up(await self._servers.attempt(pool, Login.of(pool), *place))
