"""Decides who may log in, and makes their sessions."""

import itertools
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Protocol

from msgspec.structs import replace

from pgbaton.actors.caps.clients import CLIENTS, LOGINS, ClientCaps
from pgbaton.actors.runtime.auth.auth_query.directory import LookupAttempt
from pgbaton.actors.runtime.auth.auth_query.service import AuthQueries
from pgbaton.actors.runtime.auth.authentication import LoginRefused, wrong_password
from pgbaton.actors.runtime.auth.external.thread_pool import AuthThreadPool
from pgbaton.actors.runtime.auth.login_context import LoginContext
from pgbaton.actors.runtime.auth.mock_auth import MockAuth
from pgbaton.actors.runtime.auth.policy import LoginPolicy
from pgbaton.actors.runtime.auth.users import TopLevelUsers
from pgbaton.actors.runtime.base.views import SocketView
from pgbaton.actors.runtime.io import acceptor
from pgbaton.actors.runtime.io.sockets import tune
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.proxy.connections import ClientConnection
from pgbaton.actors.runtime.proxy.login_replies import with_address_in_name
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.routing import database_for, entry_name, fits, is_among, still_served
from pgbaton.actors.topology.settings import Database, Settings
from pgbaton.protocol import wire
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.session.values import shared
from pgbaton.protocol.startup import CancelRequest, Startup

log = logging.getLogger("pgbaton.client")


class Console(Protocol):
    """Serves the database names that are not pools."""

    logins: int

    @property
    def queries(self) -> int: ...

    @property
    def clients(self) -> int: ...

    def serves(self, database: str) -> bool: ...

    def to_prove(self, startup: Startup, login: LoginContext) -> Startup | None: ...

    def sockets(self) -> list[SocketView]: ...

    def dismiss(self, number: int, text: str) -> bool:
        """Returns whether the number was one of its own."""

    async def credentials_for(
        self, startup: Startup, login: LoginContext, login_service: "LoginService"
    ) -> Credentials | None:
        """None for a stranger. Raises ProtocolError to refuse."""

    def admit(self, startup: Startup, login: LoginContext, rest: bytes) -> None: ...

    def cancel(self, request: CancelRequest) -> bool:
        """Returns whether the key was one of its own."""


class KeyRegistry(Protocol):
    """Knows each client by its cancel key."""

    def new_key(self, secret_size: int) -> bytes: ...
    def add(self, client: ClientConnection) -> None: ...
    def remove(self, client: ClientConnection) -> None: ...


class LoginService:
    """The gate of every handshake."""

    def __init__(
        self,
        settings: Settings,
        runtime: Runtime,
        keys: KeyRegistry,
        route_cancel: Callable[[CancelRequest, Callable[[], None]], None],
        numbers: Iterator[int],
    ) -> None:
        self.settings = settings
        self.runtime = runtime
        self.console: Console | None = None
        self.policy = LoginPolicy(settings.general)
        self.roles = TopLevelUsers(settings)
        self._mock_auths: dict[str | None, MockAuth] = {}  # By pool; None for the top-level users.
        self.client_caps = ClientCaps(settings, runtime.client_counts)
        self.auth_queries = AuthQueries(settings, runtime)
        self.auth_threads = AuthThreadPool()
        self.stopping = False
        self.disabled: frozenset[str] = frozenset()  # Databases that take no new clients.
        self.logging_in = 0
        self._reserved_descriptors = acceptor.descriptors_to_reserve(settings)
        self.connections: Counter[str] = Counter()
        self.rejections: Counter[str] = Counter()
        self.numbers = numbers  # Of clients.
        self._keys = keys
        self._route_cancel = route_cancel
        runtime.on_session_end = self._session_ended

    def configure(self, settings: Settings) -> None:
        self.settings = settings
        self.policy = LoginPolicy(settings.general)
        self.roles.configure(settings)
        self._mock_auths.clear()
        self.client_caps.configure(settings)
        self.disabled = still_served(settings, self.disabled)
        self.auth_queries.configure(settings)
        self._reserved_descriptors = acceptor.descriptors_to_reserve(settings)

    def opened(self, login: LoginContext) -> None:
        self._count_login(1)
        self.connections["total"] += 1
        if self.logging_in > self.settings.general.max_login_connections:
            text = "too many connections are logging in (max_login_connections)"
            raise LoginRefused(text, "53300", "too_many_clients")
        tune(login.transport, self.settings.general)

    def _count_login(self, change: int) -> None:
        self.logging_in += change
        self.client_caps.client_counts.add(LOGINS, change)

    def spare_descriptors(self) -> int:
        """For connections that are logging in, or yet to be accepted."""
        return acceptor.client_descriptors(self._reserved_descriptors) - len(self.runtime.clients)

    def _check_room(self) -> None:
        if self.stopping:
            raise wire.ProtocolError("the pooler is shutting down", "57P03", "stopping")
        if self.client_caps.client_counts.total(CLIENTS) >= self.settings.general.max_connections:
            text = "sorry, too many clients already"
            raise LoginRefused(text, "53300", "too_many_clients", "max_connections")
        if self.spare_descriptors() <= acceptor.LOGIN_DESCRIPTORS:
            text = "sorry, too many clients already: the pooler is short of file descriptors"
            raise LoginRefused(text, "53300", "too_many_clients")

    def to_prove(self, startup: Startup, login: LoginContext) -> Startup | None:
        if self.console is not None and self.console.serves(startup.database):
            login.at_console = True
            return self.console.to_prove(startup, login)
        return startup

    async def credentials_for(self, startup: Startup, login: LoginContext) -> Credentials | None:
        if self.console is not None and login.at_console:
            return await self.console.credentials_for(startup, login, self)
        self._check_room()
        if self.policy.ignores_names:
            return Credentials.plain(startup.user, "")
        pool = self.runtime.configured_pool((startup.database, startup.user))
        if pool is not None:
            return self.hidden(startup, pool.credentials)
        if login.is_external and self._is_open(startup.database) and fits(startup.user):
            login.guest = Credentials.plain(startup.user, "")
            return login.guest
        if credentials := self.role_for(startup.database, startup.user):
            login.role = credentials
            return self.hidden(startup, credentials)
        if directory := self.auth_queries.directory_for(startup.database):
            login.lookup = LookupAttempt(directory, startup.user, startup.database)
            return await login.lookup.credentials()
        return self.hidden(startup, None)

    def role_for(self, name: str, user: str) -> Credentials | None:
        """Also for an unknown database, of which only those who prove themselves are told."""
        return self.roles.credentials_of(user) if self._is_open(name) else None

    def _is_open(self, name: str) -> bool:
        database = database_for(self.settings, name)
        return database is None or database.default_pool_size is not None

    def hidden(self, startup: Startup, credentials: Credentials | None) -> Credentials:
        """A name without a password is challenged as the real users are."""
        if credentials is not None and credentials.has_secret:
            return credentials
        name = entry_name(self.settings, startup.database)
        if name not in self.settings.pools and not self.settings.users:
            name = next(iter(self.settings.pools), name)
        listed = self.settings.pools[name].users if name in self.settings.pools else ()
        key = name if listed else None
        if key not in self._mock_auths:
            own = (self.runtime.routes[name, user.username].credentials for user in listed)
            users = itertools.chain(own, self.roles if not listed or self._is_open(name) else ())
            self._mock_auths[key] = MockAuth(self.settings.general.scram_iterations, users)
        return self._mock_auths[key].hide(startup.user, credentials)

    def admit(self, startup: Startup, login: LoginContext, rest: bytes) -> None:
        if self.console is not None and login.at_console:
            self.console.admit(startup, login, rest)
        else:
            with self.client_caps.client_counts.exclusive():
                client = self._start_session(startup, login, rest)
            if client is not None:
                self._finish_login(client)
        self._count_login(-1)
        self.connections["tls" if login.tls else "plain"] += 1

    def _start_session(
        self, startup: Startup, login: LoginContext, rest: bytes
    ) -> ClientConnection | None:
        self._check_room()
        if is_among(self.settings, startup.database, self.disabled):
            raise wire.ProtocolError(f'database "{startup.database}" is disabled', "08P01")
        if self.policy.ignores_names:
            startup = replace(startup, user=self._forced_role(startup))
        self.client_caps.check(startup.database, startup.user)
        general = self.settings.general
        pool = self._pool_for_login(startup, login)
        if pool is None:
            text = "the pool was removed during the login"
            raise wire.ProtocolError(text, "3D000", "pool_removed")
        if general.application_name_add_host:
            startup = with_address_in_name(startup, login.address)
        if startup.replication:
            self.runtime.tunnels.admit(pool, startup, login, rest)
            return None
        imposed = {name.encode() for name in pool.imposed_settings}
        conversation = Conversation(
            shared({name: text for name, text in startup.settings.items() if name not in imposed}),
            general.prepared_statements and pool.mode != "session",
            general.message_size_to_be_stream,
        )
        conversation.hold(rest)
        key = self._keys.new_key(32 if startup.minor_version >= 2 else 4)
        client = ClientConnection(next(self.numbers), key, pool, login.transport, conversation)
        client.user, client.address, client.tls = startup.user, login.address, login.tls
        self.enter(client)
        return client

    def enter(self, client: ClientConnection) -> None:
        self._keys.add(client)
        self.runtime.add_client(client)
        self.client_caps.count(client.pool.name, client.user, 1)

    def _finish_login(self, client: ClientConnection) -> None:
        pool = client.pool
        if self.settings.general.log_client_connections:
            pool.dialect.client_connected(client)
        client.regulate_reading()
        pool.login_replies.reply_to(client)

    def _pool_for_login(self, startup: Startup, login: LoginContext) -> PoolRuntime | None:
        name, user, lookup = startup.database, startup.user, login.lookup
        if self.policy.ignores_names:
            return self.default_pool(name, Credentials.plain(user, ""))
        if login.guest is not None:
            self._served(name)
            return self.default_pool(name, login.guest)
        if login.role is not None:
            if login.role is not self.roles.credentials_of(user):
                raise wrong_password(startup)  # A reload has changed it since the challenge.
            self._served(name)
            return self.default_pool(name, login.role)
        if lookup is None:
            return self.runtime.configured_pool((name, user))
        directory = self.auth_queries.directory_for(name)
        if lookup.account is None or not directory or directory.config != lookup.directory.config:
            return None
        return directory.pool_for(name, lookup.account)

    def _forced_role(self, startup: Startup) -> str:
        role = self._served(startup.database).server_username
        if role is None:
            text = 'auth_type "any" needs a pool with server_username'
            log.error("[%s@%s] %s", startup.user, startup.database, text)
            raise wire.ProtocolError(text, "F0000", "no_forced_role")
        return role

    def _served(self, name: str) -> Database:
        database = database_for(self.settings, name)
        if database is None:
            raise wire.ProtocolError(f"no such database: {name}", "3D000", "no_such_database")
        return database

    def default_pool(self, name: str, credentials: Credentials) -> PoolRuntime | None:
        """The pool that `default_pool_size` gives a user who has logged in, started if need be."""
        database = database_for(self.settings, name)
        if database is None or database.default_pool_size is None:
            return None
        pool = self.runtime.dynamic_pool((name, database.server_username or credentials.username))
        if pool is not None and database.server_username is None:
            pool.take_credentials(credentials)
        return pool

    def cancel(self, request: CancelRequest, done: Callable[[], None]) -> None:
        self._route_cancel(request, done)

    def ended(self, login: LoginContext, startup: Startup | None, reason: str, kind: str) -> None:
        self._count_login(-1)
        self.connections["cancel" if kind == "cancel" else "errors"] += 1
        self.runtime.dialect.login_ended(self.settings.general, login, startup, reason, kind)
        if kind in ("cancel", "closed"):
            return
        self.rejections[kind] += 1
        if login.lookup is not None and kind == "authentication":
            login.lookup.failed()

    def _session_ended(self, client: ClientConnection) -> None:
        self._keys.remove(client)
        self.client_caps.count(client.pool.name, client.user, -1)
        if self.settings.general.log_client_disconnections:
            self.runtime.dialect.client_disconnected(client)
