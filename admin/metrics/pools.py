"""Metrics of each pool."""

from dataclasses import dataclass

from pgbaton.actors.latency import percentile_us
from pgbaton.actors.runtime.base.views import Durations, PoolView
from pgbaton.actors.runtime.proxy.pins import UNTRACKED_PIN
from pgbaton.admin.metrics.model import Metric, MetricTable
from pgbaton.admin.metrics.statement_memory import StatementMemory
from pgbaton.protocol.session.session_sql import UNPIN_SQL

_PIN_REASONS = (*UNPIN_SQL, UNTRACKED_PIN)
_ERROR_GROUPS = ("08", "53", "57", "25P02", "26000")


@dataclass
class LiveCaches:
    """Sums over the clients and backends that a pool has now."""

    user: str
    database: str
    clients: StatementMemory
    hits: int = 0
    misses: int = 0


def _scaling(pool: PoolView) -> dict[str, int]:
    return {
        "creates_started": pool.creates,
        "burst_gate_waits": pool.gate_waits,
        "anticipation_wakes_notify": pool.anticipation_served,
        "anticipation_wakes_timeout": pool.anticipation_timeouts,
        "create_fallback": pool.create_fallbacks,
        "replenish_deferred": pool.replenish_deferred,
    }


def _errors(pool: PoolView) -> dict[str, int]:
    """Grouped, because a client can raise any SQLSTATE it likes."""
    groups = dict.fromkeys((*_ERROR_GROUPS, "other"), 0)
    for sqlstate, count in pool.errors.items():
        groups[next(filter(sqlstate.startswith, _ERROR_GROUPS), "other")] += count
    return groups


def _bytes(pool: PoolView) -> dict[str, int]:
    return {"received": pool.totals.bytes_received, "sent": pool.totals.bytes_sent}


def _percentiles(durations: Durations) -> dict[str, float]:
    return {str(rank): percentile_us(durations.recent, rank) / 1000 for rank in (50, 90, 95, 99)}


POOLS = MetricTable[PoolView](
    {"user": lambda p: p.user, "database": lambda p: p.database},
    [
        Metric(
            "pg_doorman_pool_scaling",
            "gauge",
            "Backends being opened now.",
            lambda p: {"inflight_creates": p.servers_login},
            by="type",
        ),
        Metric(
            "pg_doorman_pool_scaling_total",
            "counter",
            "Steps taken to grow the pool.",
            _scaling,
            by="type",
        ),
        Metric(
            "pg_doorman_pools_clients",
            "gauge",
            "Connected clients.",
            lambda p: {
                "idle": p.clients_idle,
                "waiting": p.clients_waiting,
                "active": p.clients_active,
            },
            by="status",
        ),
        Metric(
            "pg_doorman_pools_servers",
            "gauge",
            "Backends lent out or ready.",
            lambda p: {"active": p.servers_active, "idle": p.servers_idle},
            by="status",
        ),
        Metric(
            "pg_doorman_pool_size",
            "gauge",
            "The most backends the pool may have.",
            lambda p: p.size,
        ),
        Metric(
            "pg_doorman_pools_paused",
            "gauge",
            "1 while the pool is paused.",
            lambda p: int(p.paused),
        ),
        Metric(
            "pg_doorman_pools_maxwait_microseconds",
            "gauge",
            "How long the oldest waiter has waited.",
            lambda p: p.oldest_wait_us,
        ),
        Metric(
            "pg_doorman_pools_oldest_active_age_ms",
            "gauge",
            "Age of the oldest lease.",
            lambda p: p.oldest_active_us / 1000,
        ),
        Metric(
            "pg_doorman_pools_errors_total",
            "counter",
            "Errors sent to clients.",
            _errors,
            by="sqlstate",
        ),
        Metric(
            "pg_doorman_pools_bytes_total",
            "counter",
            "Bytes sent to and received from PostgreSQL.",
            _bytes,
            by="direction",
        ),
        Metric(
            "pg_doorman_pools_bytes",
            "gauge",
            "The byte counter as a gauge.",
            _bytes,
            by="direction",
        ),
        Metric(
            "pg_doorman_pools_queries_total",
            "counter",
            "Queries finished.",
            lambda p: p.totals.queries,
        ),
        Metric(
            "pg_doorman_pools_queries_count",
            "gauge",
            "The query counter as a gauge.",
            lambda p: p.totals.queries,
        ),
        Metric(
            "pg_doorman_pools_transactions_total",
            "counter",
            "Transactions finished.",
            lambda p: p.totals.transactions,
        ),
        Metric(
            "pg_doorman_pools_transactions_count",
            "gauge",
            "The transaction counter as a gauge.",
            lambda p: p.totals.transactions,
        ),
        Metric(
            "pg_doorman_pools_queries_total_time",
            "gauge",
            "Milliseconds spent in queries.",
            lambda p: p.totals.query_us / 1000,
        ),
        Metric(
            "pg_doorman_pools_transactions_total_time",
            "gauge",
            "Milliseconds spent in transactions.",
            lambda p: p.totals.transaction_us / 1000,
        ),
        Metric(
            "pg_doorman_pools_queries_percentile",
            "gauge",
            "Query milliseconds over the last 15 to 30 seconds.",
            lambda p: _percentiles(p.queries),
            by="percentile",
        ),
        Metric(
            "pg_doorman_pools_transactions_percentile",
            "gauge",
            "Transaction milliseconds over the last 15 to 30 seconds.",
            lambda p: _percentiles(p.transactions),
            by="percentile",
        ),
        Metric(
            "pg_doorman_pools_avg_wait_time",
            "gauge",
            "Mean milliseconds waited for a lease in the last statistics period.",
            lambda p: p.last_period.wait_us / max(p.last_period.leases, 1) / 1000,
        ),
        Metric(
            "pg_doorman_pools_query_duration_seconds",
            "histogram",
            "Duration of queries.",
            lambda p: p.queries,
            bounds=(0.0005, 0.005, 0.05, 0.5, 5),
        ),
        Metric(
            "pg_doorman_pools_transaction_duration_seconds",
            "histogram",
            "Duration of transactions.",
            lambda p: p.transactions,
            bounds=(0.001, 0.01, 0.1, 1, 10),
        ),
        Metric(
            "pg_doorman_pools_wait_duration_seconds",
            "histogram",
            "Time waited for a backend.",
            lambda p: p.waits,
            bounds=(0.0001, 0.001, 0.01, 0.1, 1),
        ),
        Metric(
            "pg_doorman_pool_prepared_cache_entries",
            "gauge",
            "Statements prepared on the pool's backends.",
            lambda p: p.cached_statements,
        ),
        Metric(
            "pg_doorman_pool_prepared_cache_bytes",
            "gauge",
            "Size of those statements.",
            lambda p: p.cached_statement_bytes,
        ),
        Metric(
            "pg_doorman_servers_prepared_hits_total",
            "counter",
            "Statements found on the backend.",
            lambda p: p.totals.binds_hit,
        ),
        Metric(
            "pg_doorman_servers_prepared_misses_total",
            "counter",
            "Statements that had to be prepared on the backend.",
            lambda p: p.totals.binds_missed,
        ),
        Metric(
            "pgbaton_pool_reserve_servers",
            "gauge",
            "Backends that hold a reserve permit.",
            lambda p: p.servers_on_reserve,
        ),
        Metric(
            "pgbaton_pool_guaranteed_servers",
            "gauge",
            "Backends that eviction may not take.",
            lambda p: p.floor,
        ),
        Metric(
            "pgbaton_pool_pinned_servers",
            "gauge",
            "Backends pinned by session state.",
            lambda p: p.pinned,
        ),
        Metric(
            "pgbaton_pool_pins",
            "gauge",
            "Pinned backends by reason; one may have several.",
            lambda p: dict.fromkeys(_PIN_REASONS, 0) | p.pins,
            by="reason",
        ),
        Metric(
            "pgbaton_pool_pins_refused_total",
            "counter",
            "Pins refused by max_pinned_backends.",
            lambda p: p.pins_refused,
        ),
        Metric(
            "pgbaton_pool_logins_total",
            "counter",
            "Clients that logged in.",
            lambda p: p.totals.logins,
        ),
    ],
)

CHECKS = MetricTable[list[PoolView]](
    {},
    [
        Metric(
            "pg_doorman_pooler_check_query_backend_total",
            "counter",
            "Check queries sent to PostgreSQL.",
            lambda pools: sum(p.checks_forwarded for p in pools),
        ),
        Metric(
            "pg_doorman_pooler_check_query_cache_total",
            "counter",
            "Check queries answered from memory.",
            lambda pools: sum(p.checks_answered for p in pools),
        ),
    ],
)

USERS = MetricTable[PoolView](
    {**POOLS.labels, "pool_mode": lambda p: p.mode},
    [
        Metric("pg_doorman_users_configured", "gauge", "1 for each pool.", lambda _: 1),
    ],
)

CACHES = MetricTable[LiveCaches](
    {"user": lambda c: c.user, "database": lambda c: c.database},
    [
        Metric(
            "pg_doorman_clients_prepared_cache_entries",
            "gauge",
            "Statements remembered for connected clients.",
            lambda c: c.clients.named + c.clients.unnamed,
        ),
        Metric(
            "pg_doorman_clients_prepared_cache_bytes",
            "gauge",
            "Size of those statements.",
            lambda c: c.clients.named_bytes + c.clients.unnamed_bytes,
        ),
        Metric(
            "pg_doorman_clients_prepared_anonymous_entries",
            "gauge",
            "Unnamed statements of connected clients.",
            lambda c: c.clients.unnamed,
        ),
        Metric(
            "pg_doorman_clients_prepared_named_entries",
            "gauge",
            "Named statements of connected clients.",
            lambda c: c.clients.named,
        ),
        Metric(
            "pg_doorman_servers_prepared_hits",
            "gauge",
            "Statement hits of the backends open now.",
            lambda c: c.hits,
        ),
        Metric(
            "pg_doorman_servers_prepared_misses",
            "gauge",
            "Statement misses of the backends open now.",
            lambda c: c.misses,
        ),
    ],
)
