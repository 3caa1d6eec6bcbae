"""Sweeps that tell queued clients so, and that end sessions on outdated backends."""

import asyncio
from itertools import takewhile

from pgbaton.actors import reasons
from pgbaton.actors.pool.view import ReadOnlyPool
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.proxy.client import ClientConnection, client_of
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.settings import General
from pgbaton.protocol import wire

_PAUSE_S = 0.1
_QUEUED = wire.notice_response(
    "00000", "No server connection available in postgres backend, client being queued"
)


def queued_between(pool: ReadOnlyPool, after_us: int, until_us: int) -> list[int]:
    """The sessions still waiting that began to in that span."""
    early = takewhile(lambda waiter: waiter.since_us <= until_us, pool.waiters)
    return [waiter.session for waiter in early if waiter.since_us > after_us]


class PeriodicChecks:
    def __init__(self, clients: dict[int, ClientConnection], pools: dict[str, PoolRuntime]) -> None:
        self._clients = clients
        self._pools = pools
        self._told_until_us = 0  # Waits that began by then have had their notice.

    def start(self, general: General) -> list[asyncio.Task[None]]:
        tasks = []
        if general.query_wait_notify:
            tasks.append(asyncio.create_task(self._notify(general.query_wait_notify * 1000)))
        if general.server_fast_close:
            tasks.append(asyncio.create_task(self._close_outdated()))
        return tasks

    async def _notify(self, limit_us: int) -> None:
        while True:
            await asyncio.sleep(max(_PAUSE_S, min(limit_us / 1e7, 0.5)))
            after_us = self._told_until_us
            self._told_until_us = until_us = max(after_us, now_us() - limit_us)
            async for pool in in_slices(self._pools.values()):
                for session in queued_between(pool.view, after_us, until_us):
                    client = self._clients.get(session)
                    # Without a backend, a client is never in the middle of a reply.
                    if client and client.logged_in and client.waiting:
                        client.write(_QUEUED)

    async def _close_outdated(self) -> None:
        while True:
            await asyncio.sleep(_PAUSE_S)
            async for pool in in_slices(self._pools.values()):
                view = pool.view
                for backend in list(view.backends.values()) if view.outdated_epoch else ():
                    held = pool.backends.get(backend.number)
                    client = (
                        client_of(held) if held and backend.epoch < view.outdated_epoch else None
                    )
                    if client and client.logged_in and not (client.shares or client.dismissed):
                        client.dismiss(reasons.OUTDATED)
