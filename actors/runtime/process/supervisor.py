"""Closes what a failed actor held and starts a successor. The rest of the daemon carries on."""

import asyncio
import logging

from pgbaton.actors import messages as m
from pgbaton.actors.limits import JANITOR, arbiter_of
from pgbaton.actors.messages import Message
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.session.actor import Session

log = logging.getLogger("pgbaton.pool")

_DRAIN_POLL_S = 0.05


class Supervisor:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def handle_failure(self, message: Message, error: Exception) -> None:
        log.error("handling %r failed", message, exc_info=error)
        # Actors are about to be replaced, which a trace can only show by a new snapshot.
        asyncio.get_running_loop().call_soon(self._runtime.recorder.begin_segment)
        address = message.to or getattr(message, "session", None) or getattr(message, "pool", "")
        if isinstance(address, int) and address in self._runtime.clients:
            self._drop_session(self._runtime.clients[address], message)
        elif isinstance(address, str) and address in self._runtime.system.actors:
            if address in self._runtime.pools:
                self._restart_pool(self._runtime.pools[address])
            else:
                self._restart_shared(address)

    def _drop_session(self, client: ClientConnection, message: Message | None) -> None:
        session = self._runtime.system.actors.pop(client.number, None)
        held = {getattr(message, "backend", 0)}
        if isinstance(session, Session):
            held.add(session.backend)
            client.follow(session.pool)
        client.fail("XX000", "internal error in the connection pooler")
        self._runtime.system.tell(m.Withdraw(client.pool.address, client.number))
        for number in held & client.pool.backends.keys():
            client.pool.backends[number].give_up("its session failed")
            self._runtime.system.tell(m.Checkin(client.pool.address, number, False, client.number))
        self._runtime.end_session(client.number)

    def _restart_pool(self, pool: PoolRuntime) -> None:
        del self._runtime.system.actors[pool.address]
        for client in [client for client in self._runtime.clients.values() if client.pool is pool]:
            self._drop_session(client, None)
        for backend in list(pool.backends.values()):
            backend.give_up("its pool failed")
        spawn(self._return_permits(pool))
        self._runtime.table.replace_pool(pool)

    async def _return_permits(self, pool: PoolRuntime) -> None:
        while pool.backends or pool.connecting:
            await asyncio.sleep(_DRAIN_POLL_S)
        del self._runtime.pools[pool.address]
        self._runtime.leases.forget(pool)
        for address in sorted(self._runtime.registry.caps_ever):
            self._runtime.system.tell(m.PoolGone(address, pool.address))
        route = self._runtime.table.route((pool.name, pool.user.username))
        if route is not None and not self._runtime.table.is_paused(pool.name):
            for successor in route.pools:
                self._runtime.system.tell(m.SetPaused(successor.address, False))

    def _restart_shared(self, address: str) -> None:
        """A coordinator that failed starts again from nothing, once its backends are gone."""
        if address == JANITOR:
            self._runtime.system.tell(self._runtime.registry.replace_janitor())
            return
        cap = address.removeprefix(arbiter_of(""))
        members = [
            pool
            for pool in self._runtime.pools.values()
            if pool.address in self._runtime.system.actors
            and any(
                cap in backend.permits or cap == backend.awaited_cap
                for backend in pool.view.backends.values()
            )
        ]
        for message in self._runtime.registry.replace_cap(cap):
            self._runtime.system.tell(message)
        for pool in members:
            self._restart_pool(pool)
