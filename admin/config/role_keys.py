"""Rules for the top-level `users`, and for the pools that are open to them."""

from pgbaton.actors.runtime.postgres.tokens import PRIVATE_KEY_PREFIX, PUBLIC_KEY_PREFIX
from pgbaton.actors.topology.routing import database_for, ignores_names, password_of, wildcard_of
from pgbaton.actors.topology.settings import Database, Settings
from pgbaton.admin.config.errors import Findings, KeyPath
from pgbaton.protocol.auth.passwords import MAX_ITERATIONS, ScramVerifier, parse_secret

_ONLY_VERIFIER = "a SCRAM verifier alone cannot log in to PostgreSQL; give the plain password"
_NO_JWT = "a JWT key works only in a pool's own users"


def role_conflicts(settings: Settings) -> Findings:
    general = settings.general
    if general.auth_type == "cert" and general.pg_hba is None and general.tls_ca_cert is None:
        yield ("general", "auth_type"), "cert needs tls_ca_cert to check certificates"
    if general.scram_iterations > MAX_ITERATIONS:
        yield ("general", "scram_iterations"), f"expected at most {MAX_ITERATIONS}"
    if general.console_auth_pool is not None:
        asked = database_for(settings, general.console_auth_pool)
        if asked is None or asked.auth_query is None:
            yield ("general", "console_auth_pool"), "expected a pool that has an auth_query"
    for name, role in settings.users.items():
        if _is_jwt_key(role.password):
            yield ("users", name, "password"), _NO_JWT
    for name, database in settings.pools.items():
        key = ("pools", name)
        yield from _default_pool_conflicts(key, database)
        if database is wildcard_of(settings) and database.users:
            yield (*key, "users"), "the wildcard takes its users from the top level or auth_query"
        source = database.auth_query.pool if database.auth_query else None
        if source is not None and database_for(settings, source) is None:
            yield (*key, "auth_query", "pool"), f'there is no pool "{source}"'


def _is_jwt_key(secret: str | None) -> bool:
    return (secret or "").strip().startswith((PUBLIC_KEY_PREFIX, PRIVATE_KEY_PREFIX))


def _default_pool_conflicts(key: KeyPath, database: Database) -> Findings:
    if database.server_password is not None and database.server_username is None:
        yield (*key, "server_password"), "needs server_username beside it"
    if _is_jwt_key(database.server_password):
        yield (*key, "server_password"), _NO_JWT
    if any(user.username == database.server_username for user in database.users):
        yield (*key, "server_username"), "is also in users, and two pools cannot share a name"
    if database.default_pool_size is None:
        for name in ("server_username", "default_min_pool_size"):
            if getattr(database, name):
                yield (*key, name), "needs default_pool_size beside it"
    elif (lookup := database.auth_query) is not None:
        instead = {"server_user": "server_username", "min_pool_size": "default_min_pool_size"}
        for name, other in instead.items():
            if getattr(lookup, name):
                yield (*key, "auth_query", name), f"with default_pool_size, set the pool's {other}"


def _is_verifier(secret: str | None) -> bool:
    return isinstance(parse_secret(secret or ""), ScramVerifier)


def role_concerns(settings: Settings) -> Findings:
    general = settings.general
    for name, database in settings.pools.items():
        forced, lookup = database.server_username, database.auth_query
        if lookup and _is_verifier(lookup.password or password_of(settings, lookup.user)):
            yield ("pools", name, "auth_query", "user"), _ONLY_VERIFIER
        if forced is not None:
            if _is_verifier(database.server_password or password_of(settings, forced)):
                yield ("pools", name, "server_username"), _ONLY_VERIFIER
        elif ignores_names(general):
            yield ("pools", name), 'has no server_username, so auth_type "any" lets nobody in'
