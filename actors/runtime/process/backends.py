"""Opens, probes and closes backends, as their pools ask."""

import os
from collections.abc import Awaitable, Callable

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.io.sockets import tune
from pgbaton.actors.runtime.postgres import new_backend
from pgbaton.actors.runtime.postgres.client import hang_up
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.failures import connect_failure
from pgbaton.actors.runtime.postgres.health import backoff_s
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.proxy import demotion, own_queries
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.lease_driver import LeaseDriver
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.runtime.proxy.server_watch import ServerWatch
from pgbaton.actors.runtime.stats.server_logins import ServerLogins
from pgbaton.actors.topology.settings import Settings
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.sql import scan


class Backends:
    def __init__(
        self,
        servers: Servers,
        watch: ServerWatch,
        leases: LeaseDriver,
        server_logins: ServerLogins,
        clients: dict[int, ClientConnection],
        settings: Callable[[], Settings],
        claim_room: Callable[[PoolRuntime], Awaitable[str | None]],
        login_refused: Callable[[PoolRuntime], None],
    ) -> None:
        """`claim_room` returns why there is none, during an upgrade."""
        self._servers = servers
        self._leases = leases
        self._clients = clients
        self._settings = settings
        self._claim_room = claim_room
        self._login_refused = login_refused
        self._watch = watch
        self._server_logins = server_logins

    def perform(
        self, pool: PoolRuntime, effect: m.OpenBackend | m.ProbeBackend | m.CloseBackend
    ) -> None:
        if isinstance(effect, m.OpenBackend):
            self._begin_opening(pool, effect)
        elif isinstance(effect, m.ProbeBackend):
            self._probe(pool, effect.backend)
        else:
            self._close(pool, effect)

    def _begin_opening(self, pool: PoolRuntime, effect: m.OpenBackend) -> None:
        if effect.overflow:
            waiters = pool.view.waiters
            oldest = self._clients.get(waiters[0].session) if waiters else None
            pool.dialect.overflow_used(pool, oldest)
        pool.connecting += 1
        spawn(self._open(pool, effect.backend))

    async def _open(self, pool: PoolRuntime, number: int) -> None:
        """Whatever goes wrong, the pool is told: it holds permits and a slot of its gate."""
        try:
            if no_room := await self._claim_room(pool):
                pool.system.tell(
                    m.OpenFailed(pool.address, number, False, no_room, 1000, attempted=False)
                )
                return
            backend = await self._connect(pool, number)
        except Exception as error:
            self._open_failed(pool, number, connect_failure(error))
            return
        finally:
            pool.connecting -= 1
        self.enter(pool, backend)

    async def _connect(self, pool: PoolRuntime, number: int) -> BackendConnection:
        opened, backend = await self._servers.open(pool), None
        try:
            await demotion.check(pool, opened, self._clients.values())
            opened = await new_backend.prepare(pool, opened)
            tune(opened.transport, pool.general)
            own_address = opened.transport.get_extra_info("sockname")
            backend = BackendConnection(pool, number, opened)
            self._server_logins.opened(self._settings(), pool, opened)
            pool.dialect.backend_opened(backend, own_address)
            self._leases.logins_of(pool).check.logged_in(opened)
        except BaseException:
            if backend is None:
                hang_up(opened)
            else:
                os.close(backend.transport.detach())
            raise
        pool.failed_opens, pool.last_failure = 0, None
        return backend

    def _open_failed(self, pool: PoolRuntime, number: int, failure: ConnectFailed) -> None:
        pool.last_failure = failure
        self._leases.logins_of(pool).check.login_failed(failure)
        pool.failed_opens += 1
        retry_us = int(backoff_s(pool.failed_opens) * 1e6) if failure.transient else 0
        reason = ""
        try:
            reason = pool.dialect.failure_text(failure)
            pool.dialect.backend_failed(pool, failure)
            if failure.sqlstate.startswith("28"):
                self._login_refused(pool)
            self._server_logins.failed(self._settings(), pool, failure)
        finally:
            pool.system.tell(
                m.OpenFailed(
                    pool.address,
                    number,
                    failure.timed_out,
                    failure.message,
                    retry_us,
                    failure.sqlstate,
                    reason,
                )
            )

    def enter(self, pool: PoolRuntime, backend: BackendConnection) -> None:
        pool.backends[backend.number] = backend
        if pool.address in pool.system.actors:
            pool.system.tell(m.BackendOpened(pool.address, backend.number))
            self._watch.watch(pool)
        else:
            backend.close("its pool is gone")

    def _probe(self, pool: PoolRuntime, number: int) -> None:
        def answered(query: InternalQuery) -> None:
            is_idle = backend.state.status == ord("I") and not backend.state.partial
            if query.error is None and is_idle:
                if scan.effects_of(text) is not None:
                    own_queries.account_for(backend, query)
                pool.system.tell(m.BackendProbed(pool.address, number))
            else:
                backend.broke("the liveness probe failed")

        backend, text = pool.backends[number], pool.general.server_check_query.encode()
        own_queries.run_query(backend, text, answered)

    def _close(self, pool: PoolRuntime, effect: m.CloseBackend) -> None:
        backend = pool.backends.get(effect.backend)
        if backend is None or backend.closing:
            return  # Whoever began to close it knows the reason better.
        if backend.holder is None:
            backend.close(effect.reason)
        else:
            backend.give_up(effect.reason)  # Or its clients would hear that they had cancelled.
