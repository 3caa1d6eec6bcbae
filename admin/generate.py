"""`pgbaton generate`: a config for the databases and roles of a live server."""

import asyncio
import os
import secrets
import stat
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import yaml

from pgbaton.actors.runtime.login.credentials import Credentials
from pgbaton.actors.runtime.tls.policy import load_server_tls
from pgbaton.actors.settings import Database, General, User
from pgbaton.admin.check import SAFE_PERCENT
from pgbaton.admin.config.references import escape_references
from pgbaton.admin.inquiry import SLOTS_QUERY, InquiryError, ask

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
    except InquiryError as error:
        if error.sqlstate == "42501":
            raise InquiryError(f"{error}; reading password hashes takes a superuser") from None
        raise
    if not logins:
        raise InquiryError("no role on the server can log in with a password; give one a password")
    pools: dict[str, dict[str, str]] = defaultdict(dict)
    for name, role, secret in logins:
        pools[name][role] = secret
    cap = max((int(slots) - int(reserved)) * SAFE_PERCENT // 100, 1)
    return [
        "# Passwords are the server's own hashes: keep this file private, and copy a hash",
        "# again when its password changes. Roles without a password are left out.",
        "general:",
        "  # Clients connect here. Use 0.0.0.0 to accept other machines.",
        "  host: 127.0.0.1",
        "  port: 6432",
        "  # The console's login. This password was made up at random.",
        "  admin_username: admin",
        f"  admin_password: {_quoted(secrets.token_urlsafe(18))}",
        f"  # All pools together: {SAFE_PERCENT}% of the server's {slots} slots,"
        f" after its {reserved} reserved ones.",
        f"  max_server_connections: {cap}",
        "",
        "# One entry for each database name that clients may ask for.",
        "pools:",
        *(line for name, users in pools.items() for line in _pool(name, users, choices)),
    ]


def reference(choices: Choices) -> list[str]:
    pool = list(_pool("example", {"app": "change me"}, choices))
    users = pool.index("    users:")
    return [
        "# The keys behind a # show their defaults; null means unset or inherited.",
        "general:",
        *_defaults(General, "  ", []),
        "pools:",
        *pool[:users],
        *_defaults(Database, "    ", pool),
        *pool[users:],
        *_defaults(User, "        ", pool[users:]),
    ]


def _defaults(section: type[msgspec.Struct], indent: str, present: list[str]) -> Iterator[str]:
    taken = {line.split(":")[0].strip() for line in present}
    for field in msgspec.structs.fields(section):
        if field.default is not msgspec.NODEFAULT and field.name not in taken:
            yield f"{indent}# {field.encode_name}: {msgspec.json.encode(field.default).decode()}"


def _pool(name: str, users: dict[str, str], choices: Choices) -> Iterator[str]:
    yield f"  {_yaml_text(name)}:"
    yield f"    server_host: {_quoted(choices.server_host)}"
    yield f"    server_port: {choices.server_port}"
    if choices.ssl:
        yield "    server_tls_mode: require"
    yield "    # How long a client keeps a backend: session, transaction or statement."
    yield f"    pool_mode: {choices.pool_mode}"
    yield "    users:"
    yield "      # pool_size is the most backends that the user holds in this database."
    for username, password in users.items():
        yield f"      - username: {_quoted(username)}"
        yield f"        password: {_quoted(password)}"
        yield f"        pool_size: {choices.pool_size}"


def _quoted(value: str) -> str:
    return _yaml_text(escape_references(value))


def _yaml_text(text: str) -> str:
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=1 << 20).rstrip("\n")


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
