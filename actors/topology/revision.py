"""One version of the settings: what differs from the version before, and what spans entries.

Whatever several entries decide together is kept as a tally, so that a change reads only the entries
that it concerns. A revision never changes, and making one has no effect on anything.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors.topology.endpoints import server_of
from pgbaton.actors.topology.resolved import Timeouts
from pgbaton.actors.topology.routing import WILDCARD, is_automatic, password_of, standing_users
from pgbaton.actors.topology.settings import Database, Overrides, Settings, User
from pgbaton.actors.topology.steps import Steps, finish

Scope = tuple[str, str]  # What a cap can be on: "user", "database" or "server", and its name.
Subject = tuple[str, Scope]
_EVERYWHERE: Scope = ("", "")
_TLS_KEYS = (
    "server_tls_mode",
    "server_tls_ca_cert",
    "server_tls_certificate",
    "server_tls_private_key",
)


def effective_minimum(database: Database, user: User) -> int:
    return min(user.pool_size, max(user.min_pool_size, database.min_guaranteed_pool_size))


def server_name(database: Database) -> str:
    return server_of(database.server_host, database.server_port)


def scopes_of(name: str, database: Database, user: str) -> tuple[Scope, Scope, Scope]:
    return ("user", user), ("database", name), ("server", server_name(database))


class Revision(Struct, frozen=True, kw_only=True):
    version: int = 0
    settings: Settings = Settings(pools={})
    tallies: dict[Subject, dict[Any, int]] = {}  # How often each value is given.
    has_new_general: bool = False
    # The entries that differ or are gone, or that refer to something that does, with their `users`.
    entries: dict[str, dict[str, User]] = {}
    roles: list[str] = []  # The top-level users that differ or are gone.
    revoked: set[str] = set()  # Those of them who could log in before, and no longer can.
    scopes: dict[Scope, None] = {}  # Where a cap or the minimums under it may differ.

    def _given(self, key: str, scope: Scope = _EVERYWHERE) -> dict[Any, int]:
        return self.tallies.get((key, scope), {})

    def _lowest(self, key: str, scope: Scope, default: int) -> int:
        given = self._given(key, scope)
        return min(filter(None, given), default=0) if given else default

    def user_cap(self, key: str, user: str) -> int:
        """A per-user cap set in any one pool holds for that name everywhere; the lowest wins."""
        of_role = getattr(self.settings.users.get(user), key, None)
        default = getattr(self.settings.general, key) if of_role is None else of_role
        return self._lowest(key, ("user", user), default)

    def server_cap(self, server: str) -> int:
        default = self.settings.general.max_server_connections
        return self._lowest("max_server_connections", ("server", server), default)

    def minimums(self, scope: Scope) -> dict[int, int]:
        """How many of the configured pools have each minimum, other than 0."""
        return self._given("minimum", scope)

    def shortest_timeout(self, key: str) -> int:
        """Of all levels; 0 if none sets a limit."""
        general = getattr(self.settings.general, key)
        return min(filter(None, (general, *self._given(key))), default=0)

    def most_backends(self) -> int:
        """How many pools will start at run time is unknown, so each database is given one."""
        return sum(size * count for size, count in self._given("backends").items())

    def tls_entries(self) -> Iterator[Database]:
        """An entry for each way of setting the keys of TLS towards a server."""
        for values in self._given("tls"):
            yield Database(**dict(zip(_TLS_KEYS, values, strict=True)))

    def dependants(self, kind: str, name: str) -> Iterable[str]:
        """The entries that refer to that "user" or "database"."""
        return self._given("dependant", (kind, name))


def _timeouts_in(level: Overrides | None) -> Iterator[tuple[Subject, Any]]:
    for key in Timeouts.__struct_fields__ if level else ():
        if value := getattr(level, key):
            yield (key, _EVERYWHERE), value


def _given_by(settings: Settings, name: str) -> Iterator[tuple[Subject, Any]]:
    if (entry := settings.pools.get(name)) is None:
        return
    yield ("tls", _EVERYWHERE), tuple(getattr(entry, key) for key in _TLS_KEYS)
    yield ("backends", _EVERYWHERE), entry.default_pool_size or 0
    yield from _timeouts_in(entry)
    if (size := entry.max_server_connections) is not None:
        yield ("max_server_connections", ("server", server_name(entry))), size
    if entry.server_username is not None:
        yield ("dependant", ("user", entry.server_username)), name
    if (lookup := entry.auth_query) is not None:
        yield ("dependant", ("user", lookup.user)), name
        for source in (lookup.pool, WILDCARD) if lookup.pool else ():
            yield ("dependant", ("database", source)), name
    for user in entry.users:
        yield ("backends", _EVERYWHERE), user.pool_size + entry.reserve_pool_size
        yield from _timeouts_in(user)
        for key in ("max_user_connections", "max_user_client_connections"):
            if (size := getattr(user, key)) is not None:
                yield (key, ("user", user.username)), size
    for user in () if is_automatic(settings, name) else standing_users(settings, entry):
        if minimum := effective_minimum(entry, user):
            for scope in scopes_of(name, entry, user.username):
                yield ("minimum", scope), minimum


class _Tallies:
    """Copies a tally when it first changes, so that the earlier revision keeps its own."""

    def __init__(self, before: dict[Subject, dict[Any, int]]) -> None:
        self.all = before.copy()
        self.changed: dict[Subject, dict[Any, int]] = {}

    def count(self, given: Iterable[tuple[Subject, Any]], change: int) -> Steps[None]:
        for subject, value in given:
            if (tally := self.changed.get(subject)) is None:
                tally = self.changed[subject] = self.all.get(subject, {}).copy()
            self.all[subject] = tally
            tally[value] = tally.get(value, 0) + change
            if not tally[value]:
                del tally[value]
            if not tally:
                del self.all[subject]
            yield


def _revised(
    before: Revision, settings: Settings, names: list[str], roles: list[str]
) -> Steps[Revision]:
    old, tallies = before.settings, _Tallies(before.tallies)
    concerned = dict.fromkeys(names)
    for kind, changed in (("database", names), ("user", roles)):
        for name in changed:
            concerned.update(dict.fromkeys(before.dependants(kind, name)))
            yield
    entries: dict[str, dict[str, User]] = {}
    for name in concerned:
        yield from tallies.count(_given_by(old, name), -1)
        yield from tallies.count(_given_by(settings, name), 1)
        is_named = name in settings.pools and not is_automatic(settings, name)
        entries[name] = {u.username: u for u in settings.pools[name].users} if is_named else {}
    revoked = set()
    for name in roles:
        yield from tallies.count(_timeouts_in(old.users.get(name)), -1)
        yield from tallies.count(_timeouts_in(settings.users.get(name)), 1)
        if password_of(old, name) is not None and password_of(settings, name) is None:
            revoked.add(name)
        yield
    scopes: dict[Scope, None] = {}
    for _, scope in tallies.changed:
        if scope[0] in ("user", "server"):
            scopes[scope] = None
        yield
    return Revision(
        version=before.version + 1,
        settings=settings,
        tallies=tallies.all,
        has_new_general=settings.general != old.general,
        entries=entries,
        roles=roles,
        revoked=revoked,
        scopes=scopes,
    )


def _differing(old: Mapping[str, object], new: Mapping[str, object]) -> Steps[list[str]]:
    names = []
    for name in old:
        if name not in new:
            names.append(name)
        yield
    for name, value in new.items():
        if old.get(name) != value:
            names.append(name)
        yield
    return names


def revise(before: Revision, settings: Settings) -> Steps[Revision]:
    """For a reload, which has to compare every entry."""
    names = yield from _differing(before.settings.pools, settings.pools)
    roles = yield from _differing(before.settings.users, settings.users)
    return (yield from _revised(before, settings, names, roles))


def with_entry(before: Revision, name: str, entry: Database | None) -> Steps[Revision]:
    """Adds or replaces one entry of `pools`, or with None removes it."""
    pools = before.settings.pools.copy()
    if entry is None:
        pools.pop(name, None)
    else:
        pools[name] = entry
    return _revised(before, replace(before.settings, pools=pools), [name], [])


def first_revision(settings: Settings) -> Revision:
    return finish(revise(Revision(), settings))
