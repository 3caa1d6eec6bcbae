"""Decides who may log in, and makes their sessions."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Protocol

from msgspec.structs import replace

from pgbaton.actors.caps.clients import CLIENTS, LOGINS, ClientCaps
from pgbaton.actors.runtime.auth.auth_query.service import AuthQueries
from pgbaton.actors.runtime.auth.errors import LoginRefused
from pgbaton.actors.runtime.auth.external.thread_pool import AuthThreadPool
from pgbaton.actors.runtime.auth.identity import CheckedBy, ConsoleAccount, Identities
from pgbaton.actors.runtime.auth.interfaces import LoginRuntime
from pgbaton.actors.runtime.auth.login_context import LoginContext
from pgbaton.actors.runtime.auth.policy import LoginPolicy
from pgbaton.actors.runtime.base.views import SocketView
from pgbaton.actors.runtime.io import acceptor
from pgbaton.actors.runtime.io.sockets import tune
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.login_replies import with_address_in_name
from pgbaton.actors.topology.revision import Revision
from pgbaton.actors.topology.routing import is_among, still_served
from pgbaton.actors.topology.settings import Settings
from pgbaton.actors.topology.steps import Steps
from pgbaton.protocol import wire
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.session.values import shared
from pgbaton.protocol.startup import CancelRequest, Startup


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

    def account_for(
        self, startup: Startup, login: LoginContext, checked_by: CheckedBy
    ) -> Credentials | None:
        """None unless the console itself decides about this name."""

    def admit(self, startup: Startup, login: LoginContext, rest: bytes) -> None: ...

    def cancel(self, request: CancelRequest) -> bool:
        """Returns whether the key was one of its own."""


class KeyRegistry(Protocol):
    """Knows each client by its cancel key."""

    def new_key(self, secret_size: int) -> bytes: ...
    def add(self, client: ClientConnection) -> None: ...
    def remove(self, client: ClientConnection) -> None: ...


class LoginService:
    """Handles every handshake."""

    def __init__(
        self,
        settings: Settings,
        runtime: LoginRuntime,
        keys: KeyRegistry,
        route_cancel: Callable[[CancelRequest, Callable[[], None]], None],
        numbers: Iterator[int],
    ) -> None:
        self.settings = settings
        self._runtime = runtime
        self.console: Console | None = None
        self.policy = LoginPolicy(settings.general)
        self.client_caps = ClientCaps(runtime.client_counts)
        self.auth_queries = AuthQueries(settings, runtime)
        self.identities = Identities(settings, runtime.table, self.auth_queries.directory_for)
        self.auth_threads = AuthThreadPool()
        self.stopping = False
        self.disabled: frozenset[str] = frozenset()  # Databases that take no new clients.
        self.logging_in = 0
        self._reserved_descriptors = 0
        self.connections: Counter[str] = Counter()
        self.rejections: Counter[str] = Counter()
        self.numbers = numbers  # Of clients.
        self._keys = keys
        self._route_cancel = route_cancel

    def follow(self, revision: Revision) -> Steps[None]:
        """Logins see it at once. The steps close what it outdates."""
        settings = self.settings = revision.settings
        self.policy = LoginPolicy(settings.general)
        self.identities.configure(revision)
        self.disabled = still_served(settings, self.disabled)
        self._reserved_descriptors = acceptor.descriptors_to_reserve(revision.most_backends())
        return self.auth_queries.follow(revision)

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
        return acceptor.client_descriptors(self._reserved_descriptors) - len(self._runtime.clients)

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

    async def credentials_for(self, startup: Startup, login: LoginContext) -> Credentials:
        who = startup.database, startup.user
        checked_by: CheckedBy = "external" if login.is_external else "secret"
        checked_by = "none" if self.policy.ignores_names else checked_by
        account = None
        if self.console is not None and login.at_console:
            account = self.console.account_for(startup, login, checked_by)
        else:
            self._check_room()
        if account is not None:
            login.identity = ConsoleAccount(self.identities, *who, account)
        else:
            login.identity = self.identities.identify(*who, checked_by, login.at_console)
        return await login.identity.credentials()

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
        assert login.identity is not None
        startup = replace(startup, user=login.identity.session_user())
        self.client_caps.check(self._runtime.table.revision, startup.database, startup.user)
        general = self.settings.general
        route = login.identity.route()
        if route is None:
            text = "the pool was removed during the login"
            raise wire.ProtocolError(text, "3D000", "pool_removed")
        pool = route.pools[0]
        if general.application_name_add_host:
            startup = with_address_in_name(startup, login.address)
        if startup.replication:
            self._runtime.tunnels.admit(pool, startup, login, rest)
            return None
        imposed = {name.encode() for name in route.imposed_settings}
        conversation = Conversation(
            shared({name: text for name, text in startup.settings.items() if name not in imposed}),
            general.prepared_statements and route.settings.mode != "session",
            general.message_size_to_be_stream,
        )
        conversation.hold(rest)
        key = self._keys.new_key(32 if startup.minor_version >= 2 else 4)
        client = ClientConnection(
            next(self.numbers), key, route, login.transport, conversation, self._runtime.leases
        )
        client.user, client.address, client.tls = startup.user, login.address, login.tls
        self.enter(client)
        return client

    def enter(self, client: ClientConnection) -> None:
        self._keys.add(client)
        self._runtime.add_client(client)
        self.client_caps.count(client.route.name, client.user, 1)

    def _finish_login(self, client: ClientConnection) -> None:
        pool = client.pool
        if self.settings.general.log_client_connections:
            pool.dialect.client_connected(client)
        client.regulate_reading()
        self._runtime.leases.logins_of(pool).reply_to(client)

    def cancel(self, request: CancelRequest, done: Callable[[], None]) -> None:
        self._route_cancel(request, done)

    def ended(self, login: LoginContext, startup: Startup | None, reason: str, kind: str) -> None:
        self._count_login(-1)
        self.connections["cancel" if kind == "cancel" else "errors"] += 1
        self._runtime.dialect.login_ended(self.settings.general, login, startup, reason, kind)
        if kind in ("cancel", "closed"):
            return
        self.rejections[kind] += 1
        if login.identity is not None and kind == "authentication":
            login.identity.failed()

    def session_ended(self, client: ClientConnection) -> None:
        self._keys.remove(client)
        self.client_caps.count(client.route.name, client.user, -1)
        if self.settings.general.log_client_disconnections:
            self._runtime.dialect.client_disconnected(client)
