"""Medians over the rounds, with ratios to PgBouncer, as a Markdown table."""

from operator import ge, le
from statistics import median

BASELINE = "pgbouncer"
ROWS = {
    "tps": ("Transactions/s", ",.0f"),
    "user_us": ("Pooler user CPU, µs/transaction", ".1f"),
    "kernel_us": ("Pooler kernel CPU, µs/transaction", ".1f"),
    "cpu_us": ("Pooler total CPU, µs/transaction", ".1f"),
    "p50_ms": ("Latency p50, ms", ".2f"),
    "p99_ms": ("Latency p99, ms", ".2f"),
    "spread": ("Latency p99/p50", ".2f"),
    "memory_mb": ("Pooler peak memory, MB", ".1f"),
    "messages": ("Messages between processes/transaction", ".4f"),
}


def median_of(rounds, field):
    values = [value for one in rounds if (value := getattr(one, field)) is not None]
    return median(values) if values else None


def table(results):
    """`results` maps each target to its rounds' measurements."""
    rows = [["Median", *results], ["---"] * (len(results) + 1)]
    for field, (label, style) in ROWS.items():
        baseline = median_of(results.get(BASELINE, []), field)
        row = [label]
        for target, rounds in results.items():
            value = median_of(rounds, field)
            cell = "-" if value is None else format(value, style)
            if value is not None and baseline and target != BASELINE:
                cell += f" ({value / baseline:.2f}x)"
            row.append(cell)
        rows.append(row)
    return _markdown(rows)


def _against(value, goal, is_met):
    if goal is None:
        return f"{value:.2f}"
    return f"{value:.2f} ({'meets' if is_met(value, goal) else 'MISSES'} {goal})"


def summary(scenarios, results):
    """One row for each scenario and target that can be compared with PgBouncer."""
    rows = [["Scenario", "Target", "Throughput ratio", "CPU ratio"], ["---"] * 4]
    for name, by_target in results.items():
        scenario = scenarios[name]
        for target, rounds in by_target.items() if BASELINE in by_target else ():
            if target in (BASELINE, "direct"):
                continue
            rate, cpu = (
                median_of(rounds, field) / median_of(by_target[BASELINE], field)
                for field in ("tps", "cpu_us")
            )
            is_default = target == "pgbaton"
            rate_goal = {"pgbaton": scenario.rate_goal, "batched": scenario.batched_goal}
            rate_cell = _against(rate, rate_goal.get(target), ge)
            rows.append(
                [
                    name,
                    target,
                    rate_cell,
                    _against(cpu, scenario.cpu_goal if is_default else None, le),
                ]
            )
    return _markdown(rows)


def _markdown(rows):
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)
