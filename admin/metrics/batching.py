"""Metrics of the pools that batch statements."""

from pgbaton.actors.runtime.base.views import PoolView
from pgbaton.admin.metrics.model import Metric, MetricTable
from pgbaton.admin.metrics.pools import POOLS

BATCHING = MetricTable[PoolView](
    POOLS.labels,
    [
        Metric(
            "pgbaton_pool_batches_total",
            "counter",
            "Times that a backend was lent to several clients at once.",
            lambda p: p.batches,
        ),
        Metric(
            "pgbaton_pool_batched_statements_total",
            "counter",
            "Leases in those batches.",
            lambda p: p.batched,
        ),
        Metric(
            "pgbaton_pool_batch_requeues_total",
            "counter",
            "Statements that left their batch to run alone.",
            lambda p: p.batch_requeues,
        ),
        Metric(
            "pgbaton_pool_batch_interruptions_total",
            "counter",
            "Cancel requests sent because a batched statement was slow or its reply large.",
            lambda p: p.batch_interruptions,
        ),
        Metric(
            "pgbaton_pool_batchable_shapes",
            "gauge",
            "Statement shapes that may be batched now.",
            lambda p: p.fingerprints_listed,
        ),
    ],
)
