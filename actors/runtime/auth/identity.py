"""Decides who a user is: what a login is checked against, and which route it then gets."""

import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

from pgbaton.actors.runtime.auth.auth_query.accounts import Account
from pgbaton.actors.runtime.auth.auth_query.directory import UserDirectory
from pgbaton.actors.runtime.auth.errors import wrong_password
from pgbaton.actors.runtime.auth.interfaces import RouteSource
from pgbaton.actors.runtime.auth.mock_auth import MockAuth
from pgbaton.actors.runtime.auth.users import TopLevelUsers
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.proxy.route import Route
from pgbaton.actors.topology.revision import Revision
from pgbaton.actors.topology.routing import database_for, entry_name, fits
from pgbaton.actors.topology.settings import Database, Settings
from pgbaton.protocol import wire

log = logging.getLogger("pgbaton.client")

# What checks a name: nothing (auth_type "any"), PAM or LDAP, or the rules and a secret.
CheckedBy = Literal["none", "external", "secret"]


@dataclass
class Identity:
    """Of one login. A reload may come between its steps, so each reads the settings anew."""

    is_in_config: ClassVar[bool] = False
    identities: "Identities"
    database: str
    user: str
    known: Credentials | None = None

    @property
    def was_not_found(self) -> bool:
        """By auth_query. It is challenged all the same, and only the log says why it failed."""
        return False

    async def credentials(self) -> Credentials:
        """What to check the client against. Raises ProtocolError to refuse."""
        return self.identities.with_mock_secret(self.database, self.user, self.known)

    async def refetch(self) -> Credentials | None:
        """After a wrong password: the secret as it is now, if it may have changed."""
        return None

    def failed(self) -> None:
        """The client did not prove it."""

    def session_user(self) -> str:
        """The name that the session goes by. Raises ProtocolError to refuse."""
        return self.user

    def route(self) -> Route | None:
        """Once proven; started if need be. None, or ProtocolError, if there is none by now."""
        return None

    async def adopt(self, client_key: bytes, lent_password: str) -> None:
        """Takes what the user's login to another process revealed."""
        (await self.credentials()).adopt_client_key(client_key)


class UnknownUser(Identity):
    """Goes through the whole exchange, against a password that nobody has."""


class ConsoleAccount(Identity):
    """The console's own, whose names are no secret."""

    async def credentials(self) -> Credentials:
        return self.known or Credentials.of_nobody(self.user)


class ListedUser(Identity):
    """One of the database's own `users`."""

    is_in_config = True

    def route(self) -> Route | None:
        return self.identities.routes.configured_route((self.database, self.user))

    async def adopt(self, client_key: bytes, lent_password: str) -> None:
        credentials = await self.credentials()
        credentials.adopt_client_key(client_key)
        if not credentials.lent_password:  # One that was lent here is newer.
            credentials.lend_password(lent_password)


class TopLevelUser(Identity):
    """One of the top-level `users`."""

    is_in_config = True

    def route(self) -> Route | None:
        if self.known is None or self.known is not self.identities.users.credentials_of(self.user):
            raise wrong_password(self.user)  # A reload has changed it since the challenge.
        return self.identities.default_route(self.database, self.known)


class ExternalUser(Identity):
    """PAM or LDAP judges it, so the config need not know the name."""

    async def credentials(self) -> Credentials:
        return self._own()

    def route(self) -> Route | None:
        return self.identities.default_route(self.database, self._own())

    async def adopt(self, client_key: bytes, lent_password: str) -> None:
        route = self.identities.routes.route((self.database, self.user))
        self._own().lend_password((route and route.credentials.lent_password) or lent_password)

    def _own(self) -> Credentials:
        self.known = self.known or Credentials.plain(self.user, "")
        return self.known


class AnyUser(Identity):
    """With auth_type "any" the name counts for nothing: all get the database's one role."""

    async def credentials(self) -> Credentials:
        return Credentials.plain(self.user, "")

    def session_user(self) -> str:
        role = self.identities.served(self.database).server_username
        if role is None:
            text = 'auth_type "any" needs a pool with server_username'
            log.error("[%s@%s] %s", self.user, self.database, text)
            raise wire.ProtocolError(text, "F0000", "no_forced_role")
        return role

    def route(self) -> Route | None:
        return self.identities.default_route(self.database, Credentials.plain(self.user, ""))


@dataclass(kw_only=True)
class LookedUpUser(Identity):
    """Whoever auth_query says it is."""

    directory: UserDirectory
    _account: Account | None = None
    _was_asked: bool = False
    _was_refetched: bool = False

    @property
    def was_not_found(self) -> bool:
        return self._was_asked and self._account is None

    async def credentials(self) -> Credentials:
        self._account = account = await self.directory.find(self.user, self.database)
        self._was_asked = True
        return self.directory.mock_auth.hide(self.user, account.credentials if account else None)

    async def refetch(self) -> Credentials | None:
        self._was_refetched = True
        if self._account is None or self.directory.config.cache_ttl == 0:
            return None
        return await self.credentials() if self.directory.cache.expire_early(self.user) else None

    def failed(self) -> None:
        self.directory.counts["auth_failure"] += 1
        if self._account is not None and not self._was_refetched:
            self.directory.cache.expire_early(self.user)

    def route(self) -> Route | None:
        directory = self.identities.directory_for(self.database)
        if self._account is None or not directory or directory.config != self.directory.config:
            return None
        return directory.route_for(self.database, self._account)


class Identities:
    def __init__(
        self,
        settings: Settings,
        routes: RouteSource,
        directory_for: Callable[[str], UserDirectory | None],
    ) -> None:
        self.routes = routes
        self.directory_for = directory_for
        self.users = TopLevelUsers(settings)
        self._settings = settings
        self._mock_auths: dict[str | None, MockAuth] = {}  # By pool; None for the top-level users.

    def configure(self, revision: Revision) -> None:
        self._settings = revision.settings
        self.users.configure(revision)
        self._mock_auths.clear()

    def identify(
        self, database: str, user: str, checked_by: CheckedBy = "secret", at_console: bool = False
    ) -> Identity:
        """The first of these that fits."""
        general, who = self._settings.general, (self, database, user)
        if checked_by == "none":
            return AnyUser(*who)
        if not at_console and (route := self.routes.configured_route((database, user))):
            return ListedUser(*who, route.credentials)
        is_open = at_console or self._takes_unlisted_users(database)
        if checked_by == "external" and is_open and (at_console or fits(user)):
            return ExternalUser(*who)
        if is_open and (credentials := self.users.credentials_of(user)):
            return TopLevelUser(*who, credentials)
        source = general.console_auth_pool if at_console else database
        if source and (directory := self.directory_for(source)):
            return LookedUpUser(self, source, user, directory=directory)
        return UnknownUser(*who)

    def _takes_unlisted_users(self, name: str) -> bool:
        """So does an unknown database, of which only those who prove themselves are told."""
        database = database_for(self._settings, name)
        return database is None or database.default_pool_size is not None

    def with_mock_secret(self, database: str, user: str, known: Credentials | None) -> Credentials:
        """A name without a password is challenged as the real users are."""
        if known is not None and known.has_secret:
            return known
        settings = self._settings
        name = entry_name(settings, database)
        if name not in settings.pools and not settings.users:
            name = next(iter(settings.pools), name)
        listed = settings.pools[name].users if name in settings.pools else ()
        key = name if listed else None
        if key not in self._mock_auths:
            routes = (self.routes.route((name, each.username)) for each in listed)
            own = (route.credentials for route in routes if route)
            others = self.users if not listed or self._takes_unlisted_users(name) else ()
            iterations = settings.general.scram_iterations
            self._mock_auths[key] = MockAuth(iterations, itertools.chain(own, others))
        return self._mock_auths[key].hide(user, known)

    def served(self, name: str) -> Database:
        database = database_for(self._settings, name)
        if database is None:
            raise wire.ProtocolError(f"no such database: {name}", "3D000", "no_such_database")
        return database

    def default_route(self, name: str, credentials: Credentials) -> Route | None:
        """The one that `default_pool_size` gives a user who has logged in."""
        database = self.served(name)
        if database.default_pool_size is None:
            return None
        route = self.routes.dynamic_route((name, database.server_username or credentials.username))
        if route is not None and database.server_username is None:
            route.take_credentials(credentials)
        return route
