"""Recorded and predicted figures, side by side."""

from collections.abc import Container, Mapping

from pgbaton.actors.runtime.simulation.totals import Tally
from pgbaton.actors.topology.planner import PoolKey
from pgbaton.admin.logs import escape_controls
from pgbaton.admin.replay.what_if.recording import PoolRecording


def comparison(
    recorded: Mapping[PoolKey, PoolRecording],
    predicted: Mapping[PoolKey, Tally],
    batching: Container[PoolKey] = (),
) -> str:
    blocks = []
    for (database, user), pool in recorded.items():
        tallies = pool.tally, predicted[database, user]
        if not any(each.waits_us or each.errors or each.connects for each in tallies):
            continue
        causes = sorted(tallies[0].errors | tallies[1].errors)
        before, after = (_figures(tally, causes) for tally in tallies)
        rows = [(escape_controls(f"{user}@{database}"), "recorded", "predicted")]
        rows += [(f"  {name}", before[name], after[name]) for name in before]
        width = max(24, len(rows[0][0]))
        lines = [f"{name:<{width}} {old:>10} {new:>10}" for name, old, new in rows]
        if pool.abandoned:
            lines.append(f"  Left out: {pool.abandoned} given up or still waiting at the end.")
        if pool.failed_connects:
            lines.append(f"  {pool.failed_connects} recorded connects failed; predicted ones work.")
        if (database, user) in batching and not any(
            any(c.companies) for c in pool.clients.values()
        ):
            lines.append("  Batching is not predicted: the trace marks no request as fit for it.")
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks) or "No client asked for a backend in this trace."


def _figures(tally: Tally, causes: list[str]) -> dict[str, str]:
    served = len(tally.waits_us)
    waits_us = {
        "mean": sum(tally.waits_us) / max(served, 1),
        "p50": tally.wait_us(50),
        "p99": tally.wait_us(99),
        "max": tally.wait_us(100),
    }
    return {
        "served": str(served),
        **{
            f"wait {name}, ms": f"{us / 1000:.1f}" if served else "-"
            for name, us in waits_us.items()
        },
        "errors": str(tally.errors.total()),
        **{f"  {cause}": str(tally.errors[cause]) for cause in causes},
        "connects": str(tally.connects),
        "evictions": str(tally.evictions),
    }
