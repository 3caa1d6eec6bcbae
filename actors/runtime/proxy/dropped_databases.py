"""Closes our connections to a database that a client is about to drop, rename, move or copy.

PostgreSQL gives other sessions five seconds to leave, so the statement need not wait for us.
"""

import asyncio
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.base.tasks import in_slices, spawn
from pgbaton.actors.runtime.postgres.connector import Address
from pgbaton.actors.runtime.postgres.selection import addresses_in_use

if TYPE_CHECKING:
    from pgbaton.actors.runtime.process.runtime import Host
    from pgbaton.actors.runtime.proxy.pool_runtime import Site

# The names of databases, and the addresses of their server.
Wanted = tuple[list[str], list[Address]]


class Vacating:
    def __init__(self, host: "Host") -> None:
        self._host = host
        self.close_lookups: Callable[[list[str]], None] = lambda names: None
        self.tell_workers: Callable[[Wanted], object] = lambda wanted: None

    def statement_seen(self, site: "Site", names: Collection[bytes]) -> None:
        """Called from within the relay, so the work comes later."""
        addresses = list({backend.address for backend in site.backends.values()})
        wanted = [name.decode(errors="replace") for name in names], addresses
        asyncio.get_running_loop().call_soon(self.tell_workers, wanted)
        spawn(self.vacate(wanted))

    async def vacate(self, wanted: Wanted) -> None:
        names, addresses = wanted
        self.close_lookups(names)
        async for site in in_slices(self._host.sites.values()):
            is_named = (site.database.server_database or site.name) in names
            if not is_named or addresses_in_use(site).isdisjoint(addresses):
                continue
            if not site.general.server_fast_close:
                site.system.tell(m.Reconnect(site.address))
                continue
            # That would end sessions, at the word of a client who may have no right to drop.
            for backend in list(site.pool.idle):
                reason = "a client needs its database free of sessions"
                site.system.tell(m.CloseIdle(site.address, backend.number, reason))
