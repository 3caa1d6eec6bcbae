"""Notices that a warm pool, which opens nothing, is connected to the wrong server."""

import asyncio
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.race import hang_up
from pgbaton.actors.runtime.postgres.resolver import is_name
from pgbaton.actors.runtime.postgres.selection import Login, Servers, addresses_in_use, retire
from pgbaton.actors.runtime.postgres.server_roles import EXCLUSIVE_TARGETS
from pgbaton.actors.topology.endpoints import endpoints_of

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.pool_runtime import Site

_PERIOD_S = 1.0
_PARALLEL_ROLE_CHECKS = 4


class Watch:
    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._tasks: dict[Site, asyncio.Task[None]] = {}
        self._role_checks = asyncio.Semaphore(_PARALLEL_ROLE_CHECKS)

    def cover(self, site: "Site") -> None:
        """Watches the site for as long as it has backends."""
        if site not in self._tasks and (
            site.database.target_session_attrs != "any"
            or any(is_name(endpoint.host) for endpoint in endpoints_of(site.database))
        ):
            self._tasks[site] = asyncio.create_task(self._watch(site))

    async def _watch(self, site: "Site") -> None:
        checked_at = time.monotonic()
        try:
            while site.backends:
                interval_s = site.general.server_role_check_interval / 1000
                await asyncio.sleep(min(interval_s or _PERIOD_S, _PERIOD_S))
                self.check_addresses(site)
                if interval_s and time.monotonic() - checked_at >= interval_s:
                    async with self._role_checks:
                        await self._check_roles(site)
                    checked_at = time.monotonic()
        finally:
            del self._tasks[site]

    def check_addresses(self, site: "Site") -> None:
        listed = self._servers.listed(site)
        if addresses_in_use(site) - listed.keys() and site.general.dns_retire_backends:
            retire(site, "DNS no longer lists their address", listed)

    async def _check_roles(self, site: "Site") -> None:
        """Logging in is the check: selection retires the backends if it finds a change."""
        target = site.database.target_session_attrs
        for address in addresses_in_use(site):
            if target == "any" or site.pool.paused or site.pool.retired:
                return
            with suppress(ConnectFailed):
                if target in EXCLUSIVE_TARGETS:
                    hang_up(await self._servers.open(site))
                elif place := self._servers.listed(site).get(address):
                    hang_up(await self._servers.attempt(site, Login.of(site), *place))
