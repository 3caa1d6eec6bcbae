"""Metrics of the limits that several pools share."""

from pgbaton.actors.runtime.base.views import CapView
from pgbaton.admin.metrics.model import Metric, MetricTable

DATABASE_CAPS = MetricTable[CapView](
    {"database": lambda c: c.name},
    [
        Metric(
            "pg_doorman_pool_coordinator",
            "gauge",
            "Use and size of a database's budget and reserve.",
            lambda c: {
                "connections": c.held,
                "reserve_in_use": c.reserve_used,
                "max_connections": c.size,
                "reserve_pool_size": c.reserve_size,
            },
            by="type",
        ),
        Metric(
            "pg_doorman_pool_coordinator_total",
            "counter",
            "What a full database budget led to.",
            lambda c: {
                "evictions": c.evictions,
                "reserve_acquisitions": c.reserve_acquisitions,
                "exhaustions": c.exhaustions,
            },
            by="type",
        ),
    ],
)

CAPS = MetricTable[CapView](
    {"kind": lambda c: c.kind, "name": lambda c: c.name},
    [
        Metric(
            "pgbaton_cap_connections",
            "gauge",
            "Backends counted against a user, database or server cap.",
            lambda c: c.held,
        ),
        Metric(
            "pgbaton_cap_max_connections",
            "gauge",
            "The size of the cap, without its reserve.",
            lambda c: c.size,
        ),
        Metric(
            "pgbaton_cap_evictions_total",
            "counter",
            "Idle backends closed to make room under the cap.",
            lambda c: c.evictions,
        ),
        Metric(
            "pgbaton_cap_exhaustions_total",
            "counter",
            "Requests that the cap refused.",
            lambda c: c.exhaustions,
        ),
    ],
)
