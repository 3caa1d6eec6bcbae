"""Metrics of logins to PostgreSQL, for each entry of `pools`."""

from collections import Counter
from typing import NamedTuple

from pgbaton.actors.runtime.base.views import Durations, ProcessView, ServerView
from pgbaton.actors.topology.routing import entry_name
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.metrics.model import Metric, MetricTable


class PoolEntry(NamedTuple):
    name: str
    process: ProcessView
    tls_backends: int


def entries(settings: Settings, process: ProcessView, servers: list[ServerView]) -> list[PoolEntry]:
    secured = Counter(entry_name(settings, each.database) for each in servers if each.tls)
    return [PoolEntry(name, process, secured[name]) for name in settings.pools]


SERVER_LOGINS = MetricTable[PoolEntry](
    {"pool": lambda e: e.name},
    [
        Metric(
            "pg_doorman_server_tls_connections",
            "gauge",
            "Backends that use TLS.",
            lambda e: e.tls_backends,
        ),
        Metric(
            "pg_doorman_server_tls_handshake_duration_seconds",
            "histogram",
            "Duration of TLS handshakes with PostgreSQL.",
            lambda e: e.process.tls_handshakes.get(e.name, Durations()),
            bounds=(0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5),
        ),
        Metric(
            "pg_doorman_server_tls_handshake_errors_total",
            "counter",
            "Backends that could not be opened because TLS failed.",
            lambda e: e.process.tls_failures.get(e.name, 0),
        ),
        Metric(
            "pg_doorman_backend_startup_parameter_errors_total",
            "counter",
            "Backends that PostgreSQL refused because of startup_parameters.",
            lambda e: e.process.parameter_errors.get(e.name, {}),
            by="sqlstate",
        ),
    ],
)
