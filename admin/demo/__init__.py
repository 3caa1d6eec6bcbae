"""`pgbaton demo`: a scratch PostgreSQL, the pooler in front of it, and a crowd of clients."""

import secrets
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import uvloop
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Table

from pgbaton.admin.child_pooler import (
    HOST,
    ChildPoolerError,
    child_pooler,
    pgbaton_command,
    unwind_on_signals,
)
from pgbaton.admin.demo.client import DemoError, Target
from pgbaton.admin.demo.load import Tally, drive, percentile
from pgbaton.admin.limits import raise_descriptor_limit
from pgbaton.admin.scratch_postgres import ScratchPostgres, ScratchPostgresError, free_port
from pgbaton.protocol.auth.passwords import Md5Hash

DEMO_FAILURES = (DemoError, ChildPoolerError, ScratchPostgresError, OSError)


def run_demo(clients: int, pool_size: int, seconds: float, keep: bool) -> None:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    unwind_on_signals()
    raise_descriptor_limit()
    with ExitStack() as cleanup:
        console.print("Starting a scratch PostgreSQL")
        postgres = cleanup.enter_context(ScratchPostgres())
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="pgbaton-demo-")))
        target = Target(HOST, free_port(), "postgres", postgres.user, secrets.token_hex(6))
        hashed = "md5" + Md5Hash.of(target.user, target.password).hex_digest.decode()
        user = {"username": target.user, "password": hashed, "pool_size": pool_size}
        command = pgbaton_command(folder, postgres, {"port": target.port}, user)
        console.print(f"Starting pgbaton on port {target.port} with a pool of {pool_size}")
        pooler = cleanup.enter_context(child_pooler(command, target.port, folder / "pgbaton.log"))
        tally = _drive_with_progress(console, target, clients, seconds)
        console.print(_summary(tally, clients))
        if keep:
            with suppress(KeyboardInterrupt):
                _keep_running(console, target, postgres.binary("psql"), folder, pooler)
    console.print("Stopped both and removed their files.")


def _drive_with_progress(console: Console, target: Target, clients: int, seconds: float) -> Tally:
    columns = (BarColumn(), TaskProgressColumn(), TextColumn("{task.fields[queries]:,} queries"))
    with Progress(f"{clients} clients", *columns, console=console) as progress:
        task = progress.add_task("", total=seconds, queries=0)

        def show(tally: Tally) -> None:
            progress.update(task, completed=tally.seconds, queries=len(tally.latencies))

        return uvloop.run(drive(target, clients, seconds, show))


def _summary(tally: Tally, clients: int) -> Table:
    latencies = sorted(tally.latencies)
    table = Table(show_header=False)
    table.add_row("Clients", f"{clients:,}")
    table.add_row("PostgreSQL backends", f"{len(tally.backends)}")
    table.add_row("Queries, each answer checked", f"{len(latencies):,}")
    table.add_row("Throughput", f"{len(latencies) / tally.seconds:,.0f} queries/s")
    for label, fraction in (("p50", 0.5), ("p99", 0.99)):
        table.add_row(f"Latency {label}", f"{percentile(latencies, fraction) * 1000:.1f} ms")
    return table


def _keep_running(
    console: Console, target: Target, psql: str, folder: Path, pooler: subprocess.Popen[bytes]
) -> None:
    url = f"postgresql://{target.user}:{target.password}@{HOST}:{target.port}/{target.database}"
    console.print(f"The config and the log are in {folder}. Connect with:\n\n  {psql} {url}\n")
    console.print("Press Ctrl-C to stop.")
    if status := pooler.wait():
        raise DemoError(f"the pooler exited with status {status}")
