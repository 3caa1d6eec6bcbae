"""Metrics of sockets and of statement texts."""

from collections import Counter
from dataclasses import dataclass

from pgbaton.actors.runtime.base.views import Inventory
from pgbaton.admin.metrics.model import Metric, MetricTable


@dataclass
class Resources:
    inventory: Inventory
    interned: dict[str, tuple[int, int]]


def _sockets(of: Resources) -> dict[str, int]:
    families = Counter(dict.fromkeys(("tcp", "tcp6", "unix", "unknown"), 0))
    for kind, count in of.inventory.sockets.items():
        families[kind.partition("_")[0]] += count
    return families


RESOURCES = MetricTable[Resources](
    {},
    [
        Metric("pg_doorman_sockets", "gauge", "Open sockets.", _sockets, by="type"),
        Metric(
            "pg_doorman_query_interner_entries",
            "gauge",
            "Statement texts in memory.",
            lambda r: {kind: entries for kind, (entries, _) in r.interned.items()},
            by="kind",
        ),
        Metric(
            "pg_doorman_query_interner_bytes",
            "gauge",
            "Size of those texts.",
            lambda r: {kind: size for kind, (_, size) in r.interned.items()},
            by="kind",
        ),
    ],
)
