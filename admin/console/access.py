"""Who may use the console and the web listener, and in which role."""

import hmac
import ipaddress
from typing import Literal

from pgbaton.actors.topology.routing import ignores_names
from pgbaton.actors.topology.settings import General, Settings

Role = Literal["admin", "stats"]

CONSOLE_DATABASES = ("pgbaton", "pgdoorman")
# Also the user that the pooler's own system account logs in as. A native pool may have this name.
PGBOUNCER = "pgbouncer"
DEFAULT_PASSWORD = General().admin_password


def is_local(peer_host: str | None) -> bool:
    """`peer_host` is an IP address, or None for a Unix socket."""
    if peer_host is None:
        return True
    try:
        address = ipaddress.ip_address(peer_host)
    except ValueError:
        return False
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def account_of(general: General, username: str, peer_host: str | None) -> tuple[Role, str] | None:
    """The role and password of a login that may be used from this peer."""
    accounts: tuple[tuple[Role, str | None, str | None], ...] = (
        ("admin", general.admin_username, general.admin_password),
        ("stats", general.stats_username, general.stats_password),
    )
    # Whoever wrote a pgbouncer.ini has never heard of the default login.
    default_works = general.dialect == "pgbaton" and is_local(peer_host)
    for role, name, password in accounts:
        if name == username and password and (password != DEFAULT_PASSWORD or default_works):
            return role, password
    return None


def reserved_names(general: General) -> tuple[str, ...]:
    """Those that no pool may have. Any other name of a console yields to a pool."""
    return (PGBOUNCER,) if general.dialect == "pgbouncer" else CONSOLE_DATABASES


def console_role(settings: Settings, username: str, peer_host: str | None) -> Role | None:
    """Of a user who has passed authentication."""
    general = settings.general
    if account := account_of(general, username, peer_host):
        return account[0]
    if username in general.admin_users:
        return "admin"
    return "stats" if ignores_names(general) or username in general.stats_users else None


def role_of(general: General, username: str, password: str, peer_host: str | None) -> Role | None:
    role, expected = account_of(general, username, peer_host) or (None, "")
    given = password.encode(errors="surrogatepass")
    return role if hmac.compare_digest(given, expected.encode()) else None
