"""The reports on pools, databases and users."""

from collections import Counter
from collections.abc import Iterable
from operator import itemgetter

from pgbaton.actors.runtime.base.views import PoolView
from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.revision import first_revision
from pgbaton.actors.topology.routing import EVERY, WILDCARD, database_for, is_among, named_databases
from pgbaton.actors.topology.settings import AuthQuery, Database, Role, Settings, User
from pgbaton.admin.compat.pgbouncer import CONSOLE_DATABASE
from pgbaton.admin.compat.pgbouncer.console.tables import (
    CONSOLE_MODE,
    CONSOLE_POOL_SIZE,
    SECOND_US,
    show,
    typed,
)
from pgbaton.admin.console.grammar import Call
from pgbaton.admin.console.results import Row

_POOL_COUNTS = """cl_active cl_waiting cl_active_cancel_req cl_waiting_cancel_req sv_active
    sv_active_cancel sv_being_canceled sv_idle sv_used sv_tested sv_login maxwait maxwait_us"""


def backends_of(pool: PoolView) -> int:
    return pool.servers_active + pool.servers_idle + pool.servers_probing + pool.servers_login


def clients_of(pool: PoolView) -> int:
    return pool.clients_idle + pool.clients_active + pool.clients_waiting


def _balancing(entry: Database | None) -> str | None:
    return entry.load_balance_hosts if entry and "," in entry.server_host else None


def _pool(pool: PoolView, settings: Settings) -> Row:
    return (
        *(pool.database, pool.user, pool.clients_idle + pool.clients_active, pool.clients_waiting),
        *(pool.cancels, 0),  # A cancel needs no place in the pool, so it never queues.
        *(pool.servers_active - pool.servers_cancelled, pool.cancels, pool.servers_cancelled),
        *(pool.servers_idle - pool.servers_unchecked, pool.servers_unchecked),
        *(pool.servers_probing, pool.servers_login),
        *divmod(pool.oldest_wait_us, SECOND_US),
        *(pool.mode, _balancing(database_for(settings, pool.database))),
    )


@show("POOLS", f"database:t user:t {typed('i', _POOL_COUNTS)} pool_mode:t load_balance_hosts:t")
async def _pools(call: Call) -> Iterable[Row]:
    control = call.pooler.control
    rows = [_pool(pool, control.settings) for pool in await control.reports.pools()]
    console_clients, unused = (
        (await control.reports.process()).console_clients,
        len(_POOL_COUNTS.split()) - 1,
    )
    rows.append(
        (CONSOLE_DATABASE, CONSOLE_DATABASE, console_clients, *[0] * unused, CONSOLE_MODE, None)
    )
    return sorted(rows, key=itemgetter(0, 1))


async def databases_of(control: Control, pools: list[PoolView]) -> dict[str, Database]:
    """Those with an entry, and those made from the wildcard that are in use or were named."""
    in_force, settings = await control.state(), control.settings
    made = {pool.database for pool in pools} | in_force.paused | in_force.disabled
    names = (made - {EVERY, WILDCARD}) | named_databases(settings).keys()
    return {name: entry for name in names if (entry := database_for(settings, name))}


def _database(name: str, entry: Database, settings: Settings) -> Row:
    """Up to `max_connections`. What an ini leaves out is NULL."""
    resolved, entries = resolve(settings.general, name, entry), settings.origin.ini_databases
    written = entries.get(name, entries.get(WILDCARD))
    sized: list[User | AuthQuery] = [
        *entry.users,
        *([entry.auth_query] if entry.auth_query else []),
    ]
    return (
        name,
        entry.server_host if written is None or "host" in written else None,
        *(entry.server_port, resolved.server_database, entry.server_username),
        entry.default_pool_size or max((each.pool_size for each in sized), default=0),
        entry.default_min_pool_size or max((each.min_pool_size for each in sized), default=0),
        resolved.overflow_pool_size,
        resolved.server_lifetime // 1000,
        entry.pool_mode if written is None or "pool_mode" in written else None,
        *(_balancing(entry), entry.max_db_connections),
    )


@show(
    "DATABASES",
    f"""name:t host:t port:i database:t force_user:t
    {typed("i", "pool_size min_pool_size reserve_pool_size server_lifetime")}
    pool_mode:t load_balance_hosts:t max_connections:i current_connections:i
    {typed("i", "max_client_connections current_client_connections paused disabled")}""",
)
async def _databases(call: Call) -> Iterable[Row]:
    control = call.pooler.control
    pools, in_force = await control.reports.pools(), await control.state()
    backends, clients = Counter[str](), Counter[str]()
    for pool in pools:
        backends[pool.database] += backends_of(pool)
        clients[pool.database] += clients_of(pool)
    databases, settings = await databases_of(control, pools), control.settings
    general = settings.general
    rows: list[Row] = [
        (
            *_database(name, entry, settings),
            backends[name],
            resolve(general, name, entry).max_db_client_connections,
            clients[name],
            int(is_among(settings, name, in_force.paused - {EVERY})),  # SHOW STATE has that one.
            int(is_among(settings, name, in_force.disabled)),
        )
        for name, entry in databases.items()
    ]
    rows.append(
        (
            *(
                CONSOLE_DATABASE,
                None,
                general.port,
                CONSOLE_DATABASE,
                CONSOLE_DATABASE,
                CONSOLE_POOL_SIZE,
                0,
                0,
            ),
            *(general.server_lifetime // 1000, CONSOLE_MODE, None, 0, 0, 0),
            *((await control.reports.process()).console_clients, 0, 0),
        )
    )
    return sorted(rows, key=itemgetter(0))


def users_of(settings: Settings, pools: list[PoolView]) -> set[str]:
    return {CONSOLE_DATABASE, *settings.users, *(pool.user for pool in pools)}


def _padded(size: int | None) -> str:
    return "" if size is None else f"{size:9}"


@show(
    "USERS",
    f"""{typed("t", "name pool_size reserve_pool_size pool_mode")} max_user_connections:i
    current_connections:i max_user_client_connections:i current_client_connections:i""",
)
async def _users(call: Call) -> Iterable[Row]:
    control = call.pooler.control
    pools, settings = await control.reports.pools(), control.settings
    backends = Counter[str]()
    for pool in pools:
        backends[pool.user] += backends_of(pool)
    # Under a forced role, clients are not their pool's user.
    clients = Counter(
        each.user for each in await control.reports.sockets() if each.kind == "client"
    )
    cap = first_revision(settings).user_cap
    rows: list[Row] = []
    for name in sorted(users_of(settings, pools) | clients.keys()):
        role = settings.users.get(name) or Role()
        rows.append(
            (
                *(name, _padded(role.pool_size), _padded(role.overflow_pool_size), role.pool_mode),
                *(cap("max_user_connections", name), backends[name]),
                *(cap("max_user_client_connections", name), clients[name]),
            )
        )
    return rows
