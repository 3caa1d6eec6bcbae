"""The SHOW commands of the native console. Scripts address their columns by position."""

from collections import Counter
from collections.abc import Callable, Iterable
from decimal import Decimal
from hashlib import blake2b
from importlib.metadata import version

from pgbaton.actors.latency import percentile_us
from pgbaton.actors.runtime.base import views
from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.routing import database_for
from pgbaton.admin.console.config_rows import config_rows
from pgbaton.admin.console.grammar import Call, Command, Handler, report
from pgbaton.admin.console.results import Row
from pgbaton.admin.logs.filters import log_filter

VERSION = version("pgbaton")
_SECOND_US = 1_000_000
_PoolRow = Callable[[views.PoolView], Row]

REPORTS: dict[str, Command] = {}


def _show(name: str, summary: str, fingerprint: str) -> Callable[[Handler], Handler]:
    def register(run: Handler) -> Handler:
        REPORTS[f"SHOW {name}"] = report(run, fingerprint, summary)
        return run

    return register


def _show_each_pool(name: str, summary: str, fingerprint: str) -> Callable[[_PoolRow], _PoolRow]:
    def register(row_of: _PoolRow) -> _PoolRow:
        @_show(name, summary, fingerprint)
        async def run(call: Call) -> Iterable[Row]:
            return map(row_of, await call.pooler.control.reports.pools())

        return row_of

    return register


def mean(total: int, count: int) -> int:
    return total // count if count else 0


def _flag(value: object) -> str:
    return "true" if value else "false"


def _servers_of(pool: views.PoolView) -> Row:
    return pool.servers_active, pool.servers_idle, pool.servers_probing, pool.servers_login


@_show_each_pool(
    "POOLS",
    "clients and backends of each pool",
    """database:t user:t pool_mode:t cl_idle cl_active cl_waiting cl_cancel_req sv_active sv_idle
    sv_used sv_login pool_size maxwait maxwait_us avg_xact_time paused:t fallback_active:t
    oldest_active_age_ms""",
)
def _pools(pool: views.PoolView) -> Row:
    recent, _ = recent_period(pool)
    return (
        *(pool.database, pool.user, pool.mode),
        *(pool.clients_idle, pool.clients_active, pool.clients_waiting, pool.cancels),
        *_servers_of(pool),
        pool.size,
        *divmod(pool.oldest_wait_us, _SECOND_US),
        mean(recent.transaction_us, recent.transactions),
        str(int(pool.paused)),
        "0",  # A pool has one server, so it is never on a fallback.
        pool.oldest_active_us // 1000,
    )


def recent_period(pool: views.PoolView) -> tuple[views.Totals, int]:
    """The last whole period and its length, or what there is so far of the first."""
    return (pool.last_period, pool.period_us) if pool.period_us else (pool.totals, pool.age_us)


@_show_each_pool(
    "POOLS_EXTENDED",
    "the same with bytes and latency percentiles",
    """database:t user:t cl_active cl_waiting sv_active sv_idle sv_used sv_login pool_size maxwait
    maxwait_us pool_mode:t bytes_recieved bytes_sent query_0.99 transaction_0.99 query_0.95
    transaction_0.95 query_0.5 transaction_0.5""",
)
def _pools_extended(pool: views.PoolView) -> Row:
    timed = (pool.queries, pool.transactions)
    return (
        *(pool.database, pool.user, pool.clients_active, pool.clients_waiting),
        *_servers_of(pool),
        pool.size,
        *(Decimal(pool.oldest_wait_us) / _SECOND_US, pool.oldest_wait_us % _SECOND_US),
        *(pool.mode, pool.totals.bytes_received, pool.totals.bytes_sent),
        *(percentile_us(each.recent, percent) for percent in (99, 95, 50) for each in timed),
    )


@_show_each_pool(
    "POOL_SCALING",
    "how each pool has grown",
    """user:t database:t inflight creates gate_waits antic_notify antic_timeout create_fallback
    replenish_def""",
)
def _pool_scaling(pool: views.PoolView) -> Row:
    return (
        *(pool.user, pool.database, pool.servers_login, pool.creates, pool.gate_waits),
        *(pool.anticipation_served, pool.anticipation_timeouts),
        *(pool.create_fallbacks, pool.replenish_deferred),
    )


@_show_each_pool(
    "BATCHING",
    "statement batching in each pool",
    "database:t user:t mode:t shapes batches statements requeued interrupted",
)
def _batching(pool: views.PoolView) -> Row:
    return (
        *(pool.database, pool.user, pool.batching or "off", pool.fingerprints_listed),
        *(pool.batches, pool.batched, pool.batch_requeues, pool.batch_interruptions),
    )


def _cap_figures(cap: views.CapView) -> Row:
    return (
        *(cap.name, cap.size, cap.held, cap.reserve_size, cap.reserve_used),
        *(cap.evictions, cap.reserve_acquisitions, cap.exhaustions),
    )


_CAP_FIGURES = "current reserve_size reserve_used evictions reserve_acq exhaustions"


@_show("POOL_COORDINATOR", "each database's cap", f"database:t max_db_conn {_CAP_FIGURES}")
async def _pool_coordinator(call: Call) -> Iterable[Row]:
    caps = await call.pooler.control.reports.caps()
    return (_cap_figures(cap) for cap in caps if cap.kind == "database")


@_show("CAPS", "every cap: database, user and server", f"kind:t name:t size {_CAP_FIGURES}")
async def _caps(call: Call) -> Iterable[Row]:
    return ((cap.kind, *_cap_figures(cap)) for cap in await call.pooler.control.reports.caps())


@_show(
    "WAITERS",
    "who is waiting for a backend, and why",
    """client_id:t database:t user:t application_name:t position waited_ms phase:t limit:t
    explanation:t""",
)
async def _waiters(call: Call) -> Iterable[Row]:
    return (
        (
            *(f"#c{each.client}", each.database, each.user, each.application_name),
            *(each.position, each.waited_us // 1000),
            *(each.phase, each.limit, each.explanation),
        )
        for each in await call.pooler.control.reports.waiters()
    )


@_show_each_pool(
    "STATS",
    "totals and recent averages of each pool",
    """database:t user:t total_xact_count total_query_count total_received total_sent
    total_xact_time total_query_time total_wait_time total_errors avg_xact_count avg_query_count
    avg_recv avg_sent avg_errors avg_xact_time avg_query_time avg_wait_time""",
)
def _stats(pool: views.PoolView) -> Row:
    def counts(of: views.Totals) -> tuple[int, ...]:
        return of.transactions, of.queries, of.bytes_received, of.bytes_sent

    total, (recent, period_us) = pool.totals, recent_period(pool)
    return (
        *(pool.database, pool.user),
        *counts(total),
        *(total.transaction_us, total.query_us, total.wait_us, total.errors),
        *(mean(count * _SECOND_US, period_us) for count in (*counts(recent), recent.errors)),
        mean(recent.transaction_us, recent.transactions),
        mean(recent.query_us, recent.queries),
        mean(recent.wait_us, recent.leases),
    )


@_show(
    "CLIENTS",
    "each client connection",
    """client_id:t database:t user:t application_name:t addr:t tls:t state:t wait:t
    transaction_count query_count error_count age_seconds pinned_by:t""",
)
async def _clients(call: Call) -> Iterable[Row]:
    return (
        (
            *(f"#c{each.number}", each.database, each.user, each.application_name),
            *(each.address, _flag(each.tls), each.state, each.wait),
            *(each.transactions, each.queries, each.errors, each.age_us // _SECOND_US),
            ", ".join(each.pins),
        )
        for each in await call.pooler.control.reports.clients()
    )


@_show(
    "SERVERS",
    "each backend",
    """server_id:t server_process_id:t database_name:t user:t application_name:t tls:t state:t
    wait:t transaction_count query_count bytes_sent bytes_received age_seconds prepare_cache_hit
    prepare_cache_miss prepare_cache_size""",
)
async def _servers(call: Call) -> Iterable[Row]:
    return (
        (
            *(f"0x{each.number:08X}", str(each.process_id), each.database, each.user),
            *(each.application_name, _flag(each.tls), each.state, each.wait),
            *(each.transactions, each.queries, each.bytes_sent, each.bytes_received),
            *(each.age_us // _SECOND_US, each.cache_hits, each.cache_misses, each.cache_size),
        )
        for each in await call.pooler.control.reports.servers()
    )


@_show(
    "DATABASES",
    "where each pool connects, and its sizes",
    """name:t host:t port:t database:t force_user:t pool_size:i min_pool_size:i reserve_pool:i
    pool_mode:t max_connections:i current_connections:i""",
)
async def _databases(call: Call) -> Iterable[Row]:
    pools = await call.pooler.control.reports.pools()
    settings = call.pooler.control.settings
    return (
        (
            *(pool.database, entry.server_host, str(entry.server_port)),
            *(entry.server_database or pool.database, pool.user),
            *(pool.size, pool.min_size, entry.reserve_pool_size, pool.mode, pool.size),
            pool.servers_active + pool.servers_idle + pool.servers_probing + pool.servers_closing,
        )
        for pool in pools
        if (entry := database_for(settings, pool.database))
    )


@_show_each_pool("USERS", "each pool's user and mode", "name:t pool_mode:t")
def _users(pool: views.PoolView) -> Row:
    return pool.user, pool.mode


@_show("CONFIG", "the settings in force", "key:t value:t default:t changeable:t")
async def _config(call: Call) -> Iterable[Row]:
    return config_rows(call.pooler.control.settings)


@_show(
    "STARTUP_PARAMETERS",
    "the settings that each pool's backends log in with",
    "user:t database:t parameter:t value:t source:t state:t",
)
async def _startup_parameters(call: Call) -> Iterable[Row]:
    settings = call.pooler.control.settings
    rows: list[Row] = []
    for database, entry in settings.pools.items():
        own = {name.lower() for name in entry.startup_parameters}
        merged = sorted(resolve(settings.general, database, entry).startup_parameters.items())
        # Always applied: a config whose parameters would not fit in a login is refused.
        rows += (
            (user.username, database, name, value, "pool" if name in own else "general", "applied")
            for user in entry.users
            for name, value in merged
        )
    return rows


@_show("LISTS", "counts of pools, clients and backends", "list:t items:i")
async def _lists(call: Call) -> Iterable[Row]:
    control = call.pooler.control
    pools = await control.reports.pools()
    return (
        ("databases", len(control.settings.pools)),
        ("users", len({pool.user for pool in pools})),
        ("pools", len(pools)),
        ("free_clients", sum(pool.clients_idle for pool in pools)),
        ("used_clients", sum(pool.clients_active for pool in pools)),
        ("login_clients", (await control.reports.process()).logging_in),
        ("free_servers", sum(pool.servers_idle for pool in pools)),
        ("used_servers", sum(pool.servers_active for pool in pools)),
    )


_CONNECTION_KINDS = "total errors tls plain cancel"


@_show("CONNECTIONS", "connections accepted since the start", _CONNECTION_KINDS)
async def _connections(call: Call) -> Iterable[Row]:
    counts = Counter((await call.pooler.control.reports.process()).connections)
    return [[counts[kind] for kind in _CONNECTION_KINDS.split()]]


@_show(
    "PREPARED_STATEMENTS",
    "statements prepared on backends",
    "pool:t hash name:t query:t count_used kind:t",
)
async def _prepared_statements(call: Call) -> Iterable[Row]:
    return (
        (
            f"{each.user}@{each.database}",
            int.from_bytes(blake2b(each.text.encode(), digest_size=8).digest()),
            *(each.alias, each.text, each.uses, "named"),
        )
        for each in await call.pooler.control.reports.statements()
    )


@_show("LOG_LEVEL", "the log filter in force", "log_level:t")
async def _log_level(call: Call) -> Iterable[Row]:
    return [(log_filter(),)]


@_show("VERSION", "the pooler's version", "version:t")
async def _version(call: Call) -> Iterable[Row]:
    return [(f"pgbaton {VERSION}",)]


_LOOKUP_COUNTS = (
    "cache_entries cache_hits cache_misses cache_refetches cache_rate_limited auth_success "
    "auth_failure executor_queries executor_errors dynamic_pools_current dynamic_pools_created "
    "dynamic_pools_destroyed"
)


@_show("AUTH_QUERY", "lookups of users, and their pools", f"database:t {_LOOKUP_COUNTS}")
async def _auth_query(call: Call) -> Iterable[Row]:
    return [
        (view.database, *(view.counts.get(name, 0) for name in _LOOKUP_COUNTS.split()))
        for view in await call.pooler.control.reports.auth_queries()
    ]
