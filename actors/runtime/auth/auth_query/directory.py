"""The looked-up users of one database: who they are, and which pool each gets."""

import asyncio
import logging
import time
from collections import Counter
from typing import NamedTuple

from msgspec.structs import replace

from pgbaton.actors.runtime.auth.auth_query.accounts import (
    Account,
    LookupFailed,
    account_in,
    parameters_in,
    positional_account,
)
from pgbaton.actors.runtime.auth.auth_query.cache import AccountCache
from pgbaton.actors.runtime.auth.auth_query.executor import Executor
from pgbaton.actors.runtime.auth.errors import LoginRefused
from pgbaton.actors.runtime.auth.interfaces import LookupRuntime
from pgbaton.actors.runtime.auth.mock_auth import MockAuth
from pgbaton.actors.runtime.postgres.connector import ConnectFailed, OpenedBackend
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.postgres.selection import Destination, Login
from pgbaton.actors.runtime.proxy.login_check import REFUSALS_ASKED
from pgbaton.actors.runtime.proxy.pool_runtime import CATALOG_CHANGES
from pgbaton.actors.runtime.proxy.route import Route
from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.routing import NO_DATABASE, entry_of, fits, password_of, wildcard_of
from pgbaton.actors.topology.settings import (
    AuthQuery,
    Database,
    General,
    Settings,
)

log = logging.getLogger("pgbaton.client")

_UNAVAILABLE = "Authentication service unavailable. Please try again later."
_NOT_ACCEPTING_CONNECTIONS = "55000"
_REPEAT_REFUSAL_S = 1.0


class _RefusedLookup(NamedTuple):
    """Of the lookup's own login."""

    failure: ConnectFailed
    at: float
    stamp: tuple[int, int]
    in_a_row: int


class DirectoryConfig(NamedTuple):
    """All of the settings that the lookups for one database depend on."""

    general: General
    database: Database
    config: AuthQuery
    source: Database  # The entry whose server is asked.
    source_database: str | None  # None where that is whichever the client names.
    is_wildcard: bool

    @property
    def follows_client(self) -> bool:
        """Whether it asks in a database that anybody may have made up."""
        return self.is_wildcard and self.source_database is None

    @classmethod
    def of(cls, settings: Settings, database: Database, config: AuthQuery) -> "DirectoryConfig":
        source = database if config.pool is None else entry_of(settings, config.pool)
        config = replace(
            config, password=config.password or password_of(settings, config.user) or ""
        )
        name = config.database or source.server_database or config.pool
        return cls(
            settings.general, database, config, source, name, database is wildcard_of(settings)
        )


class UserDirectory:
    """Lives as long as the settings it was made from. What it has learnt is handed on."""

    def __init__(
        self,
        runtime: LookupRuntime,
        name: str,
        inputs: DirectoryConfig,
        parent: "UserDirectory | None",
    ) -> None:
        """`parent` is the one that it replaces, or the wildcard's that it is made from."""
        general, database, config, source, *_ = self.inputs = inputs
        self.runtime = runtime
        self.name = name
        self.general = general
        self.database = database
        self.config = config
        self.counts: Counter[str] = parent.counts if parent else Counter()
        self.mock_auth: MockAuth = (
            parent.mock_auth if parent else MockAuth(general.scram_iterations)
        )
        self.mock_auth.iterations = general.scram_iterations
        self.cache = AccountCache(config, self._fetch, self.counts, time.monotonic)
        # Shared under the wildcard, or each made-up name would be good for more connections.
        self._slots: asyncio.Semaphore = (
            parent._slots
            if parent and parent.inputs == inputs
            else asyncio.Semaphore(config.workers)
        )
        self._timeout_ms = resolve(general, name, source).connect_timeout
        self.executor = Executor(config.query, self._slots, self._timeout_ms, self._open)
        self._destination = Destination(general, source, self._timeout_ms / 1000)
        self._credentials = Credentials.stored(config.user, config.password)
        self._shared_user = database.server_username or config.server_user
        self.reconnects = 0
        self._refused: _RefusedLookup | None = None

    @property
    def server_database(self) -> str:
        """Where the query runs."""
        return self.inputs.source_database or self.name

    async def _open(self, parameters: dict[str, str]) -> OpenedBackend:
        """A storm of logins to a database that is gone does not become one on its server."""
        last, stamp = self._refused, self._stamp()
        is_storm = last is not None and last.in_a_row >= REFUSALS_ASKED and last.stamp == stamp
        if last and is_storm and time.monotonic() - last.at < _REPEAT_REFUSAL_S:
            raise last.failure.with_traceback(None)
        login = Login(self.server_database, self._credentials, parameters)
        try:
            opened = await self.runtime.servers.open_unpooled(self._destination, login)
        except ConnectFailed as failure:
            in_a_row = self._refused.in_a_row + 1 if self._refused else 1
            refusal = _RefusedLookup(failure, time.monotonic(), stamp, in_a_row)
            self._refused = refusal if failure.is_refusal else None
            raise
        self._refused = None
        return opened

    def _stamp(self) -> tuple[int, int]:
        return self.runtime.client_counts.total(CATALOG_CHANGES), self.reconnects

    def flush(self, user: str | None) -> None:
        self._refused = None
        self.cache.flush(user)

    async def _fetch(self, user: str) -> Account | None:
        self.counts["executor_queries"] += 1
        try:
            row = await self.executor.fetch(user, self.config.by_position)
            if row and self.config.by_position:
                account: Account | None = positional_account(
                    user, row, self.general.scram_iterations
                )
            else:
                account = account_in(user, row) if row else None
        except LookupFailed as failure:
            self.counts["executor_errors"] += 1
            refusal = failure.connect_failure
            if refusal and refusal.sqlstate == NO_DATABASE and self.inputs.follows_client:
                log.warning("[%s@%s] auth_query failed: %s", user, self.name, failure)
                return None  # Which databases there are is only for those who have logged in.
            raise
        finally:
            if any(map(self.runtime.table.is_paused, filter(None, (self.name, self.config.pool)))):
                self.executor.close_idle()
        if row and account:
            self.mock_auth.add(account.credentials)
            if text := row.get("startup_parameters"):
                account.parameters = self._parameters(user, text)
        return account

    def _parameters(self, user: str, text: str) -> dict[str, str]:
        configured = resolve(self.general, self.name, self.database).startup_parameters
        kept, dropped = parameters_in(text, configured)
        if kept and self._shared_user is not None:
            kept, dropped = {}, ["dedicated_mode"]
        for reason in set(dropped):
            self.counts[f"dropped_{reason}"] += 1
            log.warning("[%s@%s] startup_parameters dropped: %s", user, self.name, reason)
        return kept

    async def find(self, user: str, database: str) -> Account | None:
        """`database` is what the client named, which under the wildcard is not `name`."""
        # PostgreSQL would cut a longer name short, and find somebody else.
        if not fits(user):
            return None
        route = self.runtime.table.route((database, self._shared_user or user))
        stamp = *self._stamp(), route.pools[0].view.epoch if route else 0
        try:
            account = await self.cache.get(user, stamp)
        except LookupFailed as failure:
            log.error("[%s@%s] auth_query failed: %s", user, self.name, failure)
            raise self._refusal(database, failure.connect_failure) from None
        if account is not None and account.valid_until < time.time():
            self.cache.expire_early(user)  # It may have been extended.
            return None
        return account

    def _refusal(self, database: str, failure: ConnectFailed | None) -> LoginRefused:
        """The client has proved nothing yet, so it hears no more than concerns its own login."""
        if failure is not None and failure.transient:
            sqlstate, text = self.runtime.dialect.lookup_error(failure)
            return LoginRefused(text, sqlstate, "refused")
        is_own = (
            self.server_database == resolve(self.general, database, self.database).server_database
        )
        is_shut = failure and failure.sqlstate in (NO_DATABASE, _NOT_ACCEPTING_CONNECTIONS)
        if failure and is_shut and is_own and not self.inputs.follows_client:
            return LoginRefused(failure.fault.text, failure.sqlstate, "refused")
        return LoginRefused(_UNAVAILABLE, "58000", "authentication", "lookup_failed")

    def route_for(self, database: str, account: Account) -> Route | None:
        """The route of a user who has logged in, started if need be."""
        key = (database, self._shared_user or account.credentials.username)
        is_new = self.runtime.table.route(key) is None
        route = self.runtime.table.dynamic_route(key)
        if route is None:
            return None
        self.counts["auth_success"] += 1
        if self._shared_user is None:
            route.take_credentials(account.credentials)
            route.take_parameters(account.parameters, is_new)
        return route
