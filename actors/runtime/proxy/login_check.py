"""Whether PostgreSQL would let a pool's role log in now, and what it would say.

A client whose login finds this knowledge stale borrows a backend, which is asked for the facts
that a login depends on. Only a real login can judge pg_hba.conf or a password, and word a
refusal, so one is tried when those facts give cause.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Final, NamedTuple

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.postgres.client import InternalClient
from pgbaton.actors.runtime.postgres.connector import Address, ConnectFailed, OpenedBackend
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.postgres.failures import connect_failure
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.proxy import apply_settings
from pgbaton.actors.runtime.proxy.clean_up import reclaim
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.own_queries import run_query, send_query
from pgbaton.actors.runtime.proxy.pool_runtime import CATALOG_CHANGES, PASSWORD_CHANGES, PoolRuntime
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.login_facts import LOGIN_FACTS_SQL, LoginFacts, read_login_facts
from pgbaton.protocol.session.values import NO_VALUES, Values, shared

log = logging.getLogger("pgbaton.server")

# A little under the five seconds that are promised, as asking takes time too.
MAX_AGE_MS: Final = 4500
_NO_ROOM: Final = "53300"
_RECENT_US: Final = 1_000_000
# After this many refusals in a row, the last is repeated for a moment without asking.
REFUSALS_ASKED: Final = 3


class _RefusedLogin(NamedTuple):
    failure: ConnectFailed
    at_us: int
    stamp: tuple[int, int]
    credentials: Credentials
    in_a_row: int
    was_denied: bool  # The facts foretold it.


class LoginCheck:
    def __init__(
        self,
        pool: PoolRuntime,
        servers: Servers,
        refuse: Callable[[ClientConnection, ConnectFailed], None],
    ) -> None:
        self._pool = pool
        self._servers = servers
        self._refuse_client = refuse
        self.defaults = NO_VALUES  # What the latest real login reported...
        self.notices = b""  # ...and was warned of.
        self.changed_us = 0  # What logins were told before this may be wrong now.
        self._reports_changed_us = 0
        self._needs_password = True
        self._is_flushed = False
        self._logged_in_us = 0
        self._passed_us = 0
        self._passed_stamp: tuple[int, int] | None = None
        self._refusal: _RefusedLogin | None = None
        self._facts: dict[Address, LoginFacts | None] = {}  # None where they cannot be read.
        self._asked: BackendConnection | None = None
        self._is_trying = False
        self._waiting: list[tuple[ClientConnection, BackendConnection]] = []

    def _stamp(self) -> tuple[int, int]:
        """The epoch moves at RECONNECT, and when a connection is lost."""
        return self._pool.view.epoch, self._pool.client_counts.total(CATALOG_CHANGES)

    @property
    def is_running(self) -> bool:
        return self._asked is not None or self._is_trying

    def has_passed(self) -> bool:
        is_young = now_us() - self._passed_us < MAX_AGE_MS * 1000
        return is_young and self._refusal is None and self._passed_stamp == self._stamp()

    def refusal(self, max_age_us: int = MAX_AGE_MS * 1000) -> ConnectFailed | None:
        """Of the latest real login, unless something has changed since."""
        refusal = self._refusal
        if refusal is None or self._is_flushed or now_us() - refusal.at_us >= max_age_us:
            return None
        is_same = refusal.stamp == self._stamp() and refusal.credentials is self._pool.credentials
        return refusal.failure if is_same else None

    def repeated_refusal(self) -> ConnectFailed | None:
        """Keeps a storm of hopeless logins from the server, unless `server_login_retry` does."""
        is_storm = self._refusal is not None and self._refusal.in_a_row >= REFUSALS_ASKED
        return self.refusal(_RECENT_US) if is_storm and not self._pool.view.login_error else None

    def flush(self) -> None:
        """The next client is judged by a real login."""
        self._passed_stamp, self._is_flushed = None, True

    # What real logins show.

    def logged_in(self, opened: OpenedBackend) -> None:
        self._logged_in_us, self._refusal, self._is_flushed = now_us(), None, False
        self._needs_password = opened.needed_password
        self.reported(shared(opened.parameters), opened.notices)

    def reported(self, parameters: Values, notices: bytes) -> None:
        self.notices = notices
        if parameters is not self.defaults:
            self.defaults, self.changed_us, self._passed_stamp = parameters, now_us(), None

    def login_failed(self, failure: ConnectFailed) -> None:
        if failure.is_refusal:
            self._refuse(failure)

    def _refuse(self, failure: ConnectFailed, was_denied: bool = False) -> None:
        in_a_row = self._refusal.in_a_row + 1 if self._refusal else 1
        self._passed_stamp, self._is_flushed = None, False
        self._refusal = _RefusedLogin(
            failure, now_us(), self._stamp(), self._pool.credentials, in_a_row, was_denied
        )

    # The question.

    def attached(self, client: ClientConnection, backend: BackendConnection) -> None:
        """For an `unchecked` client, before anything else runs on its backend."""
        if client.logged_in and client.connected_us <= self._passed_us:
            self._go_on(client, backend)
        elif self.is_running:
            self._waiting.append((client, backend))
        elif not self.has_passed():
            self._asked = backend
            then = partial(self._answered, client, backend, now_us(), self._stamp())
            run_query(backend, LOGIN_FACTS_SQL, then)
            backend.on_closed = partial(self._closed, backend)
        elif self._opened_us(backend) < self._reports_changed_us:
            # An idle backend reports a promotion or a reload only after its next query.
            send_query(backend, b";", lambda _: self._go_on(client, backend))
        else:
            self._go_on(client, backend)

    def _opened_us(self, backend: BackendConnection) -> int:
        return self._pool.view.backends[backend.number].opened_us

    def _answered(
        self,
        client: ClientConnection,
        backend: BackendConnection,
        asked_us: int,
        stamp: tuple[int, int],
        query: InternalQuery,
    ) -> None:
        self._asked = backend.on_closed = None
        facts, config_age_us = read_login_facts(query.rows) or (None, 0)
        if facts is None:
            log.debug("[%s] could not read login facts: %s", self._pool.label, query.error_text)
        else:  # The server's statistics lag, by up to ten seconds.
            seen = self._pool.client_counts.total(PASSWORD_CHANGES)
            facts = facts._replace(role_updates=b"%s+%d" % (facts.role_updates, seen))
        logged_in_us = max(self._logged_in_us, self._opened_us(backend))
        since_login_us = now_us() - logged_in_us
        has_just_logged_in = logged_in_us >= client.connected_us and since_login_us < _RECENT_US
        before = self._facts.get(backend.address, facts)
        reloaded = facts is not None and config_age_us < since_login_us
        if facts is None or facts != before or reloaded or backend.address not in self._facts:
            self.changed_us = asked_us
            self._reports_changed_us = asked_us if self._has_older_backends(client) else 0
        elif self._passed_stamp != stamp:
            self.changed_us = asked_us
        denied = facts is not None and self._is_denied(facts)
        outdated = self._is_outdated(backend.address, facts) and self._has_older_backends(client)
        conclude = partial(self._conclude, backend.address, facts, outdated, asked_us, stamp)
        if facts is not None and facts.role_is_gone:
            self._refusal = None  # It may have been made again, which a new backend will show.
            self._pool.system.tell(m.Reconnect(self._pool.address))
        elif denied or self._refusal is not None:
            # A backend given up for a login that fails is lost to the connected clients.
            is_alone = self._pool.client_count == 1
            needs_room = not denied and (is_alone or self._refusal_may_be_over())
            self._try_login(client, backend, conclude, denied, needs_room)
            return
        elif not has_just_logged_in and (reloaded or outdated or self._differ(before, facts)):
            self._try_login(client, backend, conclude, denied, needs_room=True)
            return
        else:
            conclude(True)
        self._go_on(client, backend)
        self._wake_waiting()

    def _refusal_may_be_over(self) -> bool:
        refusal = self._refusal
        assert refusal is not None
        return refusal.was_denied or refusal.credentials is not self._pool.credentials

    def _is_denied(self, facts: LoginFacts) -> bool:
        return facts.is_denied or (facts.password_has_expired and self._needs_password)

    def _differ(self, before: LoginFacts | None, facts: LoginFacts | None) -> bool:
        """Whether a login might end otherwise than the last, for all that the facts tell."""
        if before is None or facts is None or self._is_flushed or facts.has_login_trigger:
            return True
        return (
            before.groups != facts.groups
            or self._is_denied(before) != self._is_denied(facts)
            or (self._needs_password and before.role_updates != facts.role_updates)
        )

    def _is_outdated(self, address: Address, facts: LoginFacts | None) -> bool:
        """Whether a new backend may differ from those that the pool has had."""
        if address not in self._facts:
            return facts is not None and facts.has_defaults
        before = self._facts[address]
        return (before and before.session_digest) != (facts and facts.session_digest)

    def _has_older_backends(self, client: ClientConnection) -> bool:
        pool, since_us = self._pool.view, max(client.connected_us, now_us() - _RECENT_US)
        return any(
            each.epoch == pool.epoch and 0 < each.opened_us < since_us
            for each in pool.backends.values()
        )

    def _conclude(
        self,
        address: Address,
        facts: LoginFacts | None,
        outdated: bool,
        asked_us: int,
        stamp: tuple[int, int],
        is_certain: bool,
    ) -> None:
        if self._refusal is not None:
            return  # The pool keeps its backends: PostgreSQL too lets sessions go on.
        if is_certain or outdated:
            self._facts[address] = facts
        self._passed_us, self._passed_stamp = asked_us, stamp
        if outdated:
            log.info("[%s] replacing backends: the role or its defaults changed", self._pool.label)
            self._pool.system.tell(m.Reconnect(self._pool.address))

    def _go_on(self, client: ClientConnection, backend: BackendConnection) -> None:
        if client.backend is not backend or backend.query is not None:
            return
        pool, refusal = self._pool.view, self._refusal
        if client.left:
            reclaim(client)
        elif refusal and not (client.logged_in and client.connected_us <= self._passed_us):
            self._refuse_client(client, refusal.failure)
        elif pool.backends[backend.number].epoch != pool.epoch:
            self._give_back(client)
        else:
            client.unchecked = False
            apply_settings.prepare(client, backend)

    def _give_back(self, client: ClientConnection) -> None:
        """The client asks for another backend."""
        client.honour_cancel()
        client.release()
        if not (client.logged_in or client.left):
            client.want_backend()

    def _wake_waiting(self) -> None:
        waiting, self._waiting = self._waiting, []
        for client, backend in waiting:
            if client.backend is backend and not client.left:
                (self._go_on if self.refusal() else self.attached)(client, backend)

    # The trial login.

    def _try_login(
        self,
        client: ClientConnection,
        backend: BackendConnection,
        conclude: Callable[[bool], None],
        denied: bool,
        needs_room: bool,
    ) -> None:
        """Where there is no room, it takes the place and the permits of the borrowed backend."""
        pool, closed = self._pool.view, None
        self._is_trying = True
        if needs_room and (pool.capped or len(pool.backends) >= pool.size):
            closed = asyncio.get_running_loop().create_future()
            backend.on_closed = closed.set_result
            backend.state.in_doubt = True
            backend.close("its place is needed to check that a login still works")
            self._give_back(client)
        elif client.left:
            reclaim(client)
        else:
            self._waiting.append((client, backend))
        spawn(self._log_in_and_out(closed, conclude, denied))

    async def _log_in_and_out(
        self,
        closed: "asyncio.Future[Callable[[], None]] | None",
        conclude: Callable[[bool], None],
        denied: bool,
    ) -> None:
        pool, is_certain = self._pool, True
        free_place = await closed if closed is not None else None
        try:
            opened = await self._servers.open(pool)
            # A trial runs no connect_query, which may change what a backend reports.
            kept = self.defaults.items if pool.database.connect_query else opened.parameters
            self.logged_in(replace(opened, parameters=kept))
            await InternalClient(opened).log_out(pool.connect_timeout_s)
        except Exception as error:
            failure = connect_failure(error)
            is_certain = False
            if denied or failure.is_refusal:
                self._refuse(failure, denied)
            elif failure.sqlstate == _NO_ROOM:
                self._refusal = None  # A client of ours needs no connection of its own.
            pool.dialect.backend_failed(pool, failure)
        finally:
            self._is_trying = False
            conclude(is_certain)
            if free_place is not None:
                free_place()
            self._wake_waiting()

    def _closed(self, backend: BackendConnection, tell_pool: Callable[[], None]) -> None:
        tell_pool()
        if backend is self._asked:
            self._asked = None
            self._wake_waiting()
