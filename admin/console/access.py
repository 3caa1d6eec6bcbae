"""Who may use the console and the web listener, and with what privilege."""

import hmac
import ipaddress
from typing import Literal, NamedTuple

from pgbaton.actors.topology.routing import ignores_names
from pgbaton.actors.topology.settings import General, Settings

Privilege = Literal["admin", "stats"]

DEFAULT_PASSWORD = General().admin_password


class ConsoleRules(NamedTuple):
    """What the config's dialect decides about operators' logins."""

    # No pool may have these names. Any other name of a console yields to a pool.
    names: tuple[str, ...]
    default_password_works: bool  # From this machine only.
    owner: str | None = None  # Needs no password on the Unix socket, from the pooler's own uid.
    checks_every_user: bool = False  # Even if `admin_users` and `stats_users` are empty.


def is_local(client_host: str | None) -> bool:
    """`client_host` is an IP address, or None for a Unix socket."""
    if client_host is None:
        return True
    try:
        address = ipaddress.ip_address(client_host)
    except ValueError:
        return False
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def account_of(
    general: General, rules: ConsoleRules, username: str, client_host: str | None
) -> tuple[Privilege, str] | None:
    """The privilege and password of a login that may be used from this host."""
    accounts: tuple[tuple[Privilege, str | None, str | None], ...] = (
        ("admin", general.admin_username, general.admin_password),
        ("stats", general.stats_username, general.stats_password),
    )
    default_works = rules.default_password_works and is_local(client_host)
    for privilege, name, password in accounts:
        if name == username and password and (password != DEFAULT_PASSWORD or default_works):
            return privilege, password
    return None


def console_privilege(
    settings: Settings, rules: ConsoleRules, username: str, client_host: str | None
) -> Privilege | None:
    """Of a user who has passed authentication."""
    general = settings.general
    if account := account_of(general, rules, username, client_host):
        return account[0]
    if username in general.admin_users:
        return "admin"
    return "stats" if ignores_names(general) or username in general.stats_users else None


def privilege_of(
    general: General, rules: ConsoleRules, username: str, password: str, client_host: str | None
) -> Privilege | None:
    privilege, expected = account_of(general, rules, username, client_host) or (None, "")
    given = password.encode(errors="surrogatepass")
    return privilege if hmac.compare_digest(given, expected.encode()) else None
