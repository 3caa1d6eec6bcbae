"""Closes our connections to a database that a client is about to drop, rename, move or copy.

PostgreSQL gives other sessions five seconds to leave, so the statement need not wait for us.
"""

import asyncio
from collections.abc import Callable, Collection, Iterable

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.base.tasks import in_slices, spawn
from pgbaton.actors.runtime.postgres.connector import Address
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime

# The names of databases, and the addresses of their server.
Wanted = tuple[list[str], list[Address]]


class DroppedDatabases:
    def __init__(
        self,
        pools: Callable[[], Iterable[PoolRuntime]],
        close_lookups: Callable[[list[str]], None],
        tell_workers: Callable[[Wanted], None],
    ) -> None:
        self._pools = pools
        self._close_lookups = close_lookups
        self._tell_workers = tell_workers

    def statement_seen(self, pool: PoolRuntime, names: Collection[bytes]) -> None:
        """Called from within the relay, so the work comes later."""
        addresses = list({backend.address for backend in pool.backends.values()})
        wanted = [name.decode(errors="replace") for name in names], addresses
        asyncio.get_running_loop().call_soon(self._tell_workers, wanted)
        spawn(self.close_connections(wanted))

    async def close_connections(self, wanted: Wanted) -> None:
        names, addresses = wanted
        self._close_lookups(names)
        async for pool in in_slices(self._pools()):
            is_named = pool.server_database in names
            if not is_named or pool.addresses_in_use().isdisjoint(addresses):
                continue
            if not pool.general.server_fast_close:
                pool.system.tell(m.Reconnect(pool.address))
                continue
            # That would end sessions, at the word of a client who may have no right to drop.
            for backend in list(pool.view.idle):
                reason = "a client needs its database free of sessions"
                pool.system.tell(m.CloseIdle(pool.address, backend.number, reason))
