"""A batch user fills a database's cap, then a fast user arrives and gets its share."""

import asyncio
import time
from collections.abc import Callable, Mapping

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Table

from pgbaton.admin.demo.client import DemoError
from pgbaton.admin.demo.load import ClientLoad, percentile
from pgbaton.admin.demo.pooler import CapFigures, DemoPooler

BATCH_QUERY_SECONDS = 0.05
_PATIENCE_SECONDS = 60
_POLL_SECONDS = 0.1


async def play(
    console: Console,
    pooler: DemoPooler,
    batch: ClientLoad,
    fast: ClientLoad,
    cap: int,
    seconds: float,
) -> None:
    try:
        async with asyncio.timeout(seconds + _PATIENCE_SECONDS), batch.running():
            while pooler.figures().backends < cap:
                await asyncio.sleep(_POLL_SECONDS)
            console.print(
                f"batch: {batch.clients} clients with {BATCH_QUERY_SECONDS * 1000:.0f} ms queries "
                f"hold the whole cap of {cap}"
            )
            async with fast.running():
                console.print(f"fast: {fast.clients:,} clients arrive with short queries")
                await _watch(console, pooler, seconds)
    except TimeoutError:
        raise DemoError("the pooler stopped answering") from None
    except ExceptionGroup as failures:
        first: Exception = failures
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        raise first from None


async def _watch(console: Console, pooler: DemoPooler, seconds: float) -> None:
    columns = (BarColumn(), TaskProgressColumn(), TextColumn("{task.description}"))
    with Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task("", total=seconds)
        start = time.monotonic()
        while (elapsed := time.monotonic() - start) < seconds:
            now = pooler.figures()
            text = f"reserve in use {now.reserve_used}, evictions {now.evictions}"
            progress.update(task, completed=elapsed, description=text)
            await asyncio.sleep(_POLL_SECONDS)


def users_table(groups: list[ClientLoad], backends: Mapping[str, str]) -> Table:
    def latency(group: ClientLoad, fraction: float) -> str:
        return f"{percentile(sorted(group.latencies), fraction) * 1000:.1f} ms"

    rows: dict[str, Callable[[ClientLoad], str]] = {
        "Clients": lambda group: f"{group.clients:,}",
        "PostgreSQL backends at the end": lambda group: backends.get(group.target.user, "0"),
        "Arrival to first answer": lambda group: f"{group.first_answer_seconds * 1000:.1f} ms",
        "Queries, each answer checked": lambda group: f"{len(group.latencies):,}",
        "Throughput": lambda group: f"{len(group.latencies) / group.seconds:,.0f} queries/s",
        "Latency p50": lambda group: latency(group, 0.5),
        "Latency p99": lambda group: latency(group, 0.99),
    }
    table = Table("", *(group.target.user for group in groups))
    for label, figure in rows.items():
        table.add_row(label, *map(figure, groups))
    return table


def cap_table(figures: CapFigures) -> Table:
    table = Table(show_header=False)
    table.add_row("Backends taken from the reserve", str(figures.reserve_acquisitions))
    table.add_row("Reserve still in use", str(figures.reserve_used))
    table.add_row("Evictions", str(figures.evictions))
    return table
