"""Gives the top-level users, and the roles that run auth_query, their secrets from `auth_file`."""

from pathlib import Path

from msgspec.structs import replace

from pgbaton.actors.topology.settings import Database, Role, Settings
from pgbaton.admin.compat.pgbouncer.config.userlist import parse_userlist
from pgbaton.admin.config.checks import secret_conflicts
from pgbaton.admin.config.errors import ConfigProblem
from pgbaton.admin.config.text import read_named_file


def with_auth_file(settings: Settings, path: Path) -> Settings:
    """A password in the config beats the file's. Raises ConfigProblem, with a line of that file."""
    secrets = {}
    for line, name, secret in parse_userlist(read_named_file(path)):
        if secret:
            for _, problem in secret_conflicts((), secret):
                raise ConfigProblem(problem, line)
        secrets[name] = secret
    users = dict(settings.users)
    for name, secret in secrets.items():
        if (role := users.get(name, Role())).password is None:
            users[name] = replace(role, password=secret)
    pools = {name: _with_lookup_secret(pool, secrets) for name, pool in settings.pools.items()}
    return replace(settings, users=users, pools=pools)


def _with_lookup_secret(database: Database, secrets: dict[str, str]) -> Database:
    if (lookup := database.auth_query) is None or lookup.password:
        return database
    return replace(database, auth_query=replace(lookup, password=secrets.get(lookup.user, "")))
