"""Metrics of users who are looked up in PostgreSQL."""

from collections.abc import Iterator

from pgbaton.actors.runtime.base.views import AuthQueryView
from pgbaton.admin.metrics.model import Metric, MetricTable


def _pair(
    group: str, text: str, by: str, totals: str, level: str = ""
) -> Iterator[Metric[AuthQueryView]]:
    """pg_doorman publishes each group twice: as a counter, and as a gauge with its level."""

    def read(view: AuthQueryView, names: str) -> dict[str, int]:
        return {name: view.counts.get(f"{group}_{name}", 0) for name in names.split()}

    name = f"pg_doorman_auth_query_{group}"
    yield Metric(f"{name}_total", "counter", text, lambda v: read(v, totals), by=by)
    yield Metric(name, "gauge", text, lambda v: read(v, f"{totals} {level}"), by=by)


AUTH_QUERIES = MetricTable[AuthQueryView](
    {"database": lambda v: v.database},
    [
        *_pair(
            "cache",
            "Use of the cache of looked-up users.",
            "type",
            "hits misses refetches rate_limited",
            "entries",
        ),
        *_pair("auth", "Logins of looked-up users.", "result", "success failure"),
        *_pair("executor", "Lookups sent to PostgreSQL.", "type", "queries errors"),
        *_pair(
            "dynamic_pools",
            "Pools started for looked-up users.",
            "type",
            "created destroyed",
            "current",
        ),
    ],
)

DROPPED_PARAMETERS = MetricTable[AuthQueryView](
    {"pool": lambda v: v.database},
    [
        Metric(
            "pg_doorman_startup_parameters_dropped_total",
            "counter",
            "Lookups whose startup parameters could not all be used.",
            lambda v: {
                name.removeprefix("dropped_"): count
                for name, count in v.counts.items()
                if name.startswith("dropped_")
            },
            by="reason",
        )
    ],
)
