"""Rules that a setting's type cannot express."""

import re
from collections.abc import Collection

from pgbaton.actors.topology.endpoints import endpoints_of
from pgbaton.actors.topology.settings import Database, General, Settings, User
from pgbaton.admin.config.cluster_keys import cluster_conflicts
from pgbaton.admin.config.errors import Findings, KeyPath
from pgbaton.admin.config.listener_keys import (
    is_host,
    listener_conflicts,
    own_hosts,
    socket_dir_conflicts,
)
from pgbaton.admin.config.log_keys import log_conflicts
from pgbaton.admin.config.peer_keys import peer_concerns, peer_conflicts
from pgbaton.admin.config.role_keys import role_concerns, role_conflicts
from pgbaton.admin.config.session_keys import session_conflicts
from pgbaton.admin.config.sizing import sizing_concerns, sizing_conflicts
from pgbaton.admin.config.tls_keys import tls_conflicts
from pgbaton.protocol.auth.passwords import PlainPassword, ScramVerifier, parse_secret

# PostgreSQL cuts longer names short, so no client could ask for them.
_MAX_NAME_BYTES = 63
_SCRAM_PREFIX = "SCRAM-SHA-256$"
_LIKE_MD5_HASH = re.compile("md5([0-9a-f]{16,}|[0-9a-z]{32})", re.IGNORECASE)


def conflicts_in(settings: Settings, console_names: Collection[str] = ()) -> Findings:
    """What stops the file from being used."""
    yield from _login_conflicts(settings.general)
    yield from listener_conflicts(settings.general)
    for name, database in settings.pools.items():
        yield from _database_conflicts(name, database, settings.general, console_names)
    yield from log_conflicts(settings.general)
    for name, role in settings.users.items():
        if role.password:  # Without one a user is still known to `trust`.
            yield from secret_conflicts(("users", name, "password"), role.password)
    yield from role_conflicts(settings)
    yield from tls_conflicts(settings)
    yield from session_conflicts(settings)
    yield from sizing_conflicts(settings)
    yield from cluster_conflicts(settings)
    yield from peer_conflicts(settings)


def concerns_in(settings: Settings) -> Findings:
    """What is allowed but probably not meant."""
    if not settings.pools:
        yield ("pools",), "is empty, so only the console can be reached"
    for name, database in settings.pools.items():
        yield from _database_concerns(("pools", name), database, settings.general)
    yield from role_concerns(settings)
    yield from sizing_concerns(settings)
    yield from peer_concerns(settings)


def _login_conflicts(general: General) -> Findings:
    for name in ("admin_username", "stats_username"):
        yield from _name_conflicts(("general", name), getattr(general, name))
    for name in ("admin_password", "stats_password"):
        if getattr(general, name) == "":
            yield ("general", name), "expected a password, found empty text"
    if general.stats_username is not None and general.stats_password is None:
        yield ("general", "stats_username"), "needs stats_password beside it"
    if general.stats_password is not None and general.stats_username is None:
        yield ("general", "stats_password"), "needs stats_username beside it"
    if general.stats_username == general.admin_username:
        yield ("general", "stats_username"), "must differ from admin_username"


def _database_conflicts(
    name: str, database: Database, general: General, console_names: Collection[str]
) -> Findings:
    key = ("pools", name)
    yield from _name_conflicts(key, name)
    if name in console_names:
        yield key, "this name is the console's; rename the pool and set server_database"
    yield from _name_conflicts((*key, "server_database"), database.server_database)
    host_key = (*key, "server_host")
    for host, port in endpoints_of(database):
        if not 0 < port < 1 << 16:
            yield host_key, f"expected a port from 1 to 65535, found {port}"
        elif host.startswith(("/", "@")):
            yield from socket_dir_conflicts(host_key, host, port)
        elif not is_host(host):
            yield host_key, "expected host names or IP addresses, as in a,b:5433,[::1]:5434"
    yield from _name_conflicts((*key, "server_username"), database.server_username)
    if database.server_password:
        yield from secret_conflicts((*key, "server_password"), database.server_password)
    yield from _auth_query_conflicts((*key, "auth_query"), database)
    seen: set[str] = set()
    for index, user in enumerate(database.users):
        user_key = (*key, "users", index)
        if user.username in seen:
            yield (*user_key, "username"), f'this pool already has a user "{user.username}"'
        seen.add(user.username)
        yield from _user_conflicts(user_key, user, general)


def _auth_query_conflicts(key: KeyPath, database: Database) -> Findings:
    if (lookup := database.auth_query) is None:
        return
    for name in ("user", "database", "server_user"):
        yield from _name_conflicts((*key, name), getattr(lookup, name))
    if "$1" not in lookup.query or "\0" in lookup.query:
        yield (*key, "query"), "expected SQL that takes the login name as $1"
    if lookup.password and lookup.by_position:
        yield from secret_conflicts((*key, "password"), lookup.password)
    elif lookup.password and not isinstance(parse_secret(lookup.password), PlainPassword):
        yield (*key, "password"), "expected the plain password, found a hash or verifier"
    if lookup.server_password is not None:
        yield from secret_conflicts((*key, "server_password"), lookup.server_password)
        if lookup.server_user is None:
            yield (*key, "server_password"), "needs server_user beside it"
        if isinstance(parse_secret(lookup.server_password), ScramVerifier):
            yield (*key, "server_password"), "a SCRAM verifier cannot log in; give the password"
    if any(user.username == lookup.server_user for user in database.users):
        yield (*key, "server_user"), "is also in users, and two pools cannot share a name"
    if lookup.min_pool_size > lookup.pool_size:
        yield (*key, "min_pool_size"), f"expected at most pool_size ({lookup.pool_size})"
    elif lookup.min_pool_size and lookup.server_user is not None:
        yield (*key, "min_pool_size"), "applies only without server_user"


def _user_conflicts(key: KeyPath, user: User, general: General) -> Findings:
    yield from _name_conflicts((*key, "username"), user.username)
    yield from _name_conflicts((*key, "server_username"), user.server_username)
    is_external = user.auth_pam_service is not None or general.auth_type in ("pam", "ldap")
    if user.password or (general.pg_hba is None and not is_external):  # A rule may need none.
        yield from secret_conflicts((*key, "password"), user.password)
    if user.server_password is not None:
        yield from secret_conflicts((*key, "server_password"), user.server_password)
        if user.server_username is None:
            yield (*key, "server_password"), "needs server_username beside it"


def _name_conflicts(key: KeyPath, name: str | None) -> Findings:
    if name is not None and not 1 <= len(name.encode()) <= _MAX_NAME_BYTES:
        yield key, f"expected a name of 1 to {_MAX_NAME_BYTES} bytes, found {len(name.encode())}"


def secret_conflicts(key: KeyPath, secret: str) -> Findings:
    """A damaged hash must not pass for a plain password, which anyone who saw it could type."""
    if secret and not isinstance(parse_secret(secret), PlainPassword):
        return
    bare = secret.strip()
    if not secret:
        yield key, "expected a password, an MD5 hash or a SCRAM verifier, found empty text"
    elif bare.upper().startswith(_SCRAM_PREFIX):
        yield key, "malformed verifier; expected SCRAM-SHA-256$<rounds>:<salt>$<key>:<key>"
    elif _LIKE_MD5_HASH.fullmatch(bare):
        yield key, "malformed MD5 hash; expected md5 and 32 lower-case hexadecimal digits"


def _database_concerns(key: KeyPath, database: Database, general: General) -> Findings:
    if not (database.users or database.auth_query or database.default_pool_size):
        yield key, "has no users, so nobody can log in to it"
    own = own_hosts(general)
    if any(host in own and port == general.port for host, port in endpoints_of(database)):
        yield (*key, "server_port"), "is the pooler's own address, not PostgreSQL's"
    for index, user in enumerate(database.users):
        yield from _user_concerns((*key, "users", index), user)


def _user_concerns(key: KeyPath, user: User) -> Findings:
    if user.server_password is not None:
        if isinstance(parse_secret(user.server_password), ScramVerifier):
            yield (
                (*key, "server_password"),
                "a SCRAM verifier alone cannot log in to PostgreSQL; give the plain password",
            )
    elif user.server_username not in (None, user.username) and (
        not isinstance(parse_secret(user.password), PlainPassword)
    ):
        yield (
            (*key, "server_username"),
            "a hashed password fits only the role it was made for; "
            "set server_password unless PostgreSQL trusts this login",
        )
