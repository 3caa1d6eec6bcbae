"""`pgbaton demo`: a scratch PostgreSQL, the pooler in front of it, and two competing users."""

import os
import secrets
import signal
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import uvloop
import yaml
from rich.console import Console

from pgbaton.admin.demo.client import DemoError, Target
from pgbaton.admin.demo.load import ClientLoad
from pgbaton.admin.demo.pooler import demo_pooler
from pgbaton.admin.demo.scratch_postgres import ScratchPostgres, ScratchPostgresError, free_port
from pgbaton.admin.demo.story import BATCH_QUERY_SECONDS, cap_table, play, users_table
from pgbaton.admin.loader.source import load_settings
from pgbaton.admin.service.limits import raise_descriptor_limit
from pgbaton.protocol.auth.passwords import Md5Hash

DEMO_FAILURES = (DemoError, ScratchPostgresError, OSError)
_HOST = "127.0.0.1"
_SPARE_CONNECTIONS = 10


def unwind_on_signals() -> None:
    """Makes every request to stop act like Ctrl-C, so that `with` blocks end their children."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))


def run_demo(clients: int, pool_size: int, seconds: float, keep: bool) -> None:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    unwind_on_signals()
    raise_descriptor_limit()
    cap, reserve, guarantee = pool_size, pool_size // 4, pool_size // 2
    with ExitStack() as cleanup:
        console.print("Starting a scratch PostgreSQL")
        room = {"max_connections": cap + reserve + _SPARE_CONNECTIONS}
        postgres = cleanup.enter_context(ScratchPostgres(room))
        postgres.sql("CREATE ROLE batch LOGIN SUPERUSER; CREATE ROLE fast LOGIN SUPERUSER")
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="pgbaton-demo-")))
        target = Target(_HOST, free_port(), "postgres", "fast", secrets.token_hex(6))
        batch = ClientLoad(target._replace(user="batch"), 2 * cap, BATCH_QUERY_SECONDS)
        fast = ClientLoad(target, clients, 0)
        database = {
            "server_host": postgres.host,
            "server_port": postgres.port,
            "max_db_connections": cap,
            "reserve_pool_size": reserve,
            "min_guaranteed_pool_size": guarantee,
            "users": [_user(group.target, cap) for group in (batch, fast)],
        }
        settings = load_settings(_write_config(folder, target, database))
        console.print(
            f"Starting pgbaton on port {target.port}: a cap of {cap} backends, "
            f"{reserve} in reserve, {guarantee} guaranteed to each user"
        )
        cleanup.callback(_keep_trace, console, folder / "pgbaton.trace")
        pooler = cleanup.enter_context(demo_pooler(settings, folder / "pgbaton.log"))
        uvloop.run(play(console, pooler, batch, fast, cap, seconds))
        console.print(users_table([batch, fast], _backends_by_user(postgres)))
        console.print(cap_table(pooler.figures()))
        if keep:
            with suppress(KeyboardInterrupt):
                _show_how_to_connect(console, target, postgres.binary("psql"), folder)
                pooler.wait()
    console.print("Stopped both and removed their other files.")


def _keep_trace(console: Console, trace: Path) -> None:
    if trace.exists():
        descriptor, kept = tempfile.mkstemp(prefix="pgbaton-", suffix=".trace")
        os.close(descriptor)
        trace.replace(kept)
        program = Path(sys.executable).with_name("pgbaton")
        console.print(f"See who held each backend:\n\n  {program} replay {kept} --html demo.html\n")


def _user(target: Target, pool_size: int) -> dict[str, object]:
    hashed = "md5" + Md5Hash.of(target.user, target.password).hex_digest.decode()
    return {"username": target.user, "password": hashed, "pool_size": pool_size}


def _write_config(folder: Path, target: Target, database: dict[str, object]) -> Path:
    general = {"host": target.host, "port": target.port}
    config = folder / "pgbaton.yaml"
    tree = {"general": general, "pools": {target.database: database}}
    config.write_text(yaml.safe_dump(tree, sort_keys=False))
    return config


def _backends_by_user(postgres: ScratchPostgres) -> dict[str, str]:
    rows = postgres.sql("SELECT usename, count(*) FROM pg_stat_activity GROUP BY 1")
    return dict(row.split("|") for row in rows.splitlines())


def _show_how_to_connect(console: Console, target: Target, psql: str, folder: Path) -> None:
    url = f"postgresql://{target.user}:{target.password}@{_HOST}:{target.port}/{target.database}"
    console.print(f"The config and the log are in {folder}. Connect with:\n\n  {psql} {url}\n")
    console.print("Press Ctrl-C to stop.")
