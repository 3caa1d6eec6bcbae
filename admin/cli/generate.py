"""`pgbaton generate`: a config for the databases and roles of a live server."""

import asyncio
import os
import secrets
import stat
import sys
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import msgspec

from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.postgres.one_query import SLOTS_QUERY, QueryError, ask
from pgbaton.actors.runtime.tls.policy import load_server_tls
from pgbaton.actors.topology.settings import Database, General, User
from pgbaton.admin.cli.check import SAFE_PERCENT
from pgbaton.admin.compat.pg_doorman.keys import DEFAULTS
from pgbaton.admin.config.outline import Block, Setting, as_toml, as_yaml

_LOGIN_TIMEOUT_S = 10
_LOGINS_QUERY = """
SELECT datname, rolname, rolpassword FROM pg_database d, pg_authid r
WHERE datallowconn AND NOT datistemplate AND rolcanlogin AND rolpassword IS NOT NULL
  AND coalesce(rolvaliduntil > now(), true) AND has_database_privilege(r.oid, d.oid, 'CONNECT')
  AND datname NOT IN ('pgbaton', 'pgdoorman', 'pgbouncer')
ORDER BY 1, 2"""


@dataclass(frozen=True)
class Choices:
    server_host: str
    server_port: int
    pool_size: int
    pool_mode: str
    ssl: bool = False
    toml: bool = False


def from_server(host: str, user: str, password: str, database: str, choices: Choices) -> list[str]:
    credentials = Credentials.plain(user, password)
    sql = f"{SLOTS_QUERY}; {_LOGINS_QUERY}"
    tls = load_server_tls(
        General(server_tls_mode="require" if choices.ssl else "allow"), Database()
    )
    try:
        (slots, reserved), *logins = asyncio.run(
            ask(host, choices.server_port, database, credentials, sql, _LOGIN_TIMEOUT_S, tls)
        )
    except QueryError as error:
        if error.sqlstate == "42501":
            raise QueryError(f"{error}; reading password hashes takes a superuser") from None
        raise
    if not logins:
        raise QueryError("no role on the server can log in with a password; give one a password")
    pools: dict[str, dict[str, str]] = defaultdict(dict)
    for name, role, secret in logins:
        pools[name][role] = secret
    cap = max((int(slots) - int(reserved)) * SAFE_PERCENT // 100, 1)
    preface = [
        "Passwords are the server's own hashes: keep this file private, and copy a hash",
        "again when its password changes. Roles without a password are left out.",
    ]
    general: list[Setting | str] = [
        "Clients connect here. Use 0.0.0.0 to accept other machines.",
        Setting("host", "127.0.0.1"),
        Setting("port", 6432),
        "The console's login. This password was made up at random.",
        Setting("admin_username", "admin"),
        Setting("admin_password", secrets.token_urlsafe(18)),
        f"All pools together: {SAFE_PERCENT}% of the server's {slots} slots,"
        f" after its {reserved} reserved ones.",
        Setting("max_server_connections", cap),
    ]
    blocks = [
        Block((), preface),
        Block(("general",), general),
        Block(("pools",), ["One entry for each database name that clients may ask for."]),
    ]
    for name, users in pools.items():
        blocks.append(Block(("pools", name), _pool(choices)))
        blocks += (
            Block(("pools", name, "users"), _user(role, secret, choices), is_item=True)
            for role, secret in users.items()
        )
    return _render(blocks, choices)


def reference(choices: Choices) -> list[str]:
    defaults = DEFAULTS if choices.toml else {}
    general = _with_defaults([], General, defaults.get("general", {}))
    pool = _with_defaults(_pool(choices), Database, defaults.get("pools.<name>", {}))
    user = _with_defaults(_user("app", "change me", choices), User, {})
    unset = "" if choices.toml else "; null means unset or inherited"
    blocks = [
        Block((), [f"The keys behind a # show their defaults{unset}."]),
        Block(("general",), general),
        Block(("pools",)),
        Block(("pools", "example"), pool),
        Block(("pools", "example", "users"), user, is_item=True),
    ]
    return _render(blocks, choices)


def _render(blocks: list[Block], choices: Choices) -> list[str]:
    return list(as_toml(blocks) if choices.toml else as_yaml(blocks))


def _with_defaults(
    lines: list[Setting | str], section: type[msgspec.Struct], special: Mapping[str, object]
) -> list[Setting | str]:
    taken = {"users", *(line.name for line in lines if isinstance(line, Setting))}
    return lines + [
        Setting(field.encode_name, special.get(field.name, field.default), commented=True)
        for field in msgspec.structs.fields(section)
        if field.default is not msgspec.NODEFAULT and field.name not in taken
    ]


def _pool(choices: Choices) -> list[Setting | str]:
    return [
        Setting("server_host", choices.server_host),
        Setting("server_port", choices.server_port),
        *([Setting("server_tls_mode", "require")] if choices.ssl else []),
        "How long a client keeps a backend: session, transaction or statement.",
        Setting("pool_mode", choices.pool_mode),
        "A user's pool_size is the most backends that the user holds in this database.",
    ]


def _user(username: str, password: str, choices: Choices) -> list[Setting | str]:
    return [
        Setting("username", username),
        Setting("password", password),
        Setting("pool_size", choices.pool_size),
    ]


def write_config(lines: list[str], path: str | None, comments: bool) -> None:
    """To standard output without a `path`. A file is made private before it is written."""
    kept = (line for line in lines if comments or not line.lstrip().startswith("#"))
    if path is None:
        descriptor = os.dup(sys.stdout.fileno())
    else:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
    with open(descriptor, "w", encoding="utf-8") as file:
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.fchmod(descriptor, 0o600)
            if path is not None:
                file.truncate()
        file.writelines(f"{line}\n" for line in kept)
