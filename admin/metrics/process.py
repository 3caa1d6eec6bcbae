"""Metrics of the pooler as a whole."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from importlib.metadata import version

from pgbaton.actors.runtime.base.views import ProcessView
from pgbaton.admin.metrics.model import Metric, MetricTable

VERSION = version("pgbaton")
# Present from the start, or rate() would miss the first of each.
_REJECTIONS = dict.fromkeys(
    (
        "hba",
        "invalid_startup",
        "protocol_error",
        "too_many_clients",
        "tls_required",
        "tls_handshake_fail",
    ),
    0,
)


@dataclass
class WebCounts:
    requests: Counter[tuple[str, str]] = field(default_factory=Counter)  # Status class, role.
    logins: Counter[tuple[str, str]] = field(default_factory=Counter)  # Role, source.


def _connections(process: ProcessView) -> dict[str, int]:
    return {kind: process.connections.get(kind, 0) for kind in ("plain", "tls", "cancel", "total")}


def _log_level(_: ProcessView) -> dict[str, int]:
    name = logging.getLevelName(logging.getLogger("pgbaton").getEffectiveLevel())
    return {name.lower().replace("warning", "warn"): 1}


PROCESS = MetricTable[ProcessView](
    {},
    [
        Metric(
            "pg_doorman_build_info",
            "gauge",
            "1, labelled with pgbaton's version.",
            lambda _: {VERSION: 1},
            by="version",
        ),
        Metric(
            "pg_doorman_log_level",
            "gauge",
            "1, labelled with the default log level.",
            _log_level,
            by="level",
        ),
        Metric(
            "pg_doorman_total_memory",
            "gauge",
            "Resident memory in bytes.",
            lambda p: p.memory_bytes,
        ),
        Metric(
            "pg_doorman_connections_total",
            "counter",
            "Client connections accepted.",
            _connections,
            by="type",
        ),
        Metric(
            "pg_doorman_connection_count",
            "gauge",
            "The connection counter as a gauge.",
            _connections,
            by="type",
        ),
        Metric(
            "pg_doorman_listener_rejections_total",
            "counter",
            "Clients turned away before a session began.",
            lambda p: _REJECTIONS | p.rejections,
            by="reason",
        ),
        Metric(
            "pg_doorman_backend_create_duration_seconds",
            "histogram",
            "Duration of each step of opening a backend.",
            lambda p: p.connect_phases,
            by="phase",
            bounds=(0.001, 0.01, 0.1, 1, 10),
        ),
        Metric(
            "pgbaton_start_time_seconds",
            "gauge",
            "When the pooler started, in Unix time.",
            lambda p: p.started_at,
        ),
        Metric(
            "pgbaton_stopping", "gauge", "1 once a shutdown has begun.", lambda p: int(p.stopping)
        ),
        Metric("pgbaton_workers", "gauge", "Workers that answer.", lambda p: p.workers),
        Metric(
            "pgbaton_process_messages_total",
            "counter",
            "Messages between workers and the coordinators of caps.",
            lambda p: p.hub_messages,
        ),
        Metric(
            "pgbaton_clients_logging_in",
            "gauge",
            "Clients that have not finished logging in.",
            lambda p: p.logging_in,
        ),
    ],
)

_Counted = tuple[tuple[str, str], int]

WEB_REQUESTS = MetricTable[_Counted](
    {"status_class": lambda c: c[0][0], "role": lambda c: c[0][1]},
    [
        Metric(
            "pg_doorman_web_requests_total", "counter", "HTTP requests answered.", lambda c: c[1]
        ),
    ],
)

WEB_LOGINS = MetricTable[_Counted](
    {"role": lambda c: c[0][0], "source": lambda c: c[0][1]},
    [
        Metric(
            "pg_doorman_web_auth_attempts_total",
            "counter",
            "Login checks for the status page.",
            lambda c: c[1],
        ),
    ],
)
