"""Recorded and predicted figures, side by side."""

from collections.abc import Container, Mapping

from pgbaton.actors.runtime.simulation.totals import PoolTotals
from pgbaton.actors.topology.planner import PoolKey
from pgbaton.admin.logs.formats import escape_controls
from pgbaton.admin.replay.what_if.recording import PoolRecording


def comparison(
    recorded: Mapping[PoolKey, PoolRecording],
    predicted: Mapping[PoolKey, PoolTotals],
    batching: Container[PoolKey] = (),
) -> str:
    blocks = []
    for (database, user), pool in recorded.items():
        pool_totals = pool.totals, predicted[database, user]
        if not any(each.waits_us or each.errors or each.connects for each in pool_totals):
            continue
        causes = sorted(pool_totals[0].errors | pool_totals[1].errors)
        before, after = (_figures(totals, causes) for totals in pool_totals)
        rows = [(escape_controls(f"{user}@{database}"), "recorded", "predicted")]
        rows += [(f"  {name}", before[name], after[name]) for name in before]
        width = max(24, len(rows[0][0]))
        lines = [f"{name:<{width}} {old:>10} {new:>10}" for name, old, new in rows]
        if pool.abandoned:
            lines.append(f"  Left out: {pool.abandoned} given up or still waiting at the end.")
        if pool.failed_connects:
            lines.append(f"  {pool.failed_connects} recorded connects failed; predicted ones work.")
        if (database, user) in batching and not any(
            any(c.batch_keys) for c in pool.clients.values()
        ):
            lines.append("  Batching is not predicted: the trace marks no request as fit for it.")
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks) or "No client asked for a backend in this trace."


def _figures(totals: PoolTotals, causes: list[str]) -> dict[str, str]:
    served = len(totals.waits_us)
    waits_us = {
        "mean": sum(totals.waits_us) / max(served, 1),
        "p50": totals.wait_us(50),
        "p99": totals.wait_us(99),
        "max": totals.wait_us(100),
    }
    return {
        "served": str(served),
        **{
            f"wait {name}, ms": f"{us / 1000:.1f}" if served else "-"
            for name, us in waits_us.items()
        },
        "errors": str(totals.errors.total()),
        **{f"  {cause}": str(totals.errors[cause]) for cause in causes},
        "connects": str(totals.connects),
        "evictions": str(totals.evictions),
    }
