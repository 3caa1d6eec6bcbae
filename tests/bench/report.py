"""Medians over the rounds, with ratios to PgBouncer, as a Markdown table."""

from statistics import median

BASELINE = "pgbouncer"
ROWS = {
    "tps": ("Transactions/s", ",.0f"),
    "user_us": ("Pooler user CPU, µs/transaction", ".1f"),
    "kernel_us": ("Pooler kernel CPU, µs/transaction", ".1f"),
    "cpu_us": ("Pooler total CPU, µs/transaction", ".1f"),
    "p50_ms": ("Latency p50, ms", ".2f"),
    "p99_ms": ("Latency p99, ms", ".2f"),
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
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)
