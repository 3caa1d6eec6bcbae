"""What changing one pool among many costs, and how long a RELOAD of them all holds a query."""

import re
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec
import uvloop
import yaml

from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.topology.settings import Database, Settings
from pgbaton.admin.demo.scratch_postgres import free_port
from tests.bench.child_pooler import HOST, child_pooler
from tests.support.client import WireClient
from tests.support.waiting import wait_until

POOLS = 10_000
_CHANGES = 200
_PATIENCE_S = 300
_USER = "app"


def _entry(postgres, pool_size=2, **keys):
    user = {"username": _USER, "password": "app", "server_username": postgres.user}
    return {
        "server_host": postgres.host,
        "server_port": postgres.port,
        "server_database": "postgres",
        "max_db_connections": 5,
        "users": [user | {"pool_size": pool_size}],
        **keys,
    }


def _config(postgres, port, count=POOLS, pool_size=2, **general):
    """Each pool has a cap of its own, and all share one for the server."""
    pools = {f"db{number}": _entry(postgres, pool_size) for number in range(count)}
    general = {"host": HOST, "port": port, "max_server_connections": 40, **general}
    # At the start, the hub of several workers takes seconds to hear of so many caps.
    general["query_wait_timeout"] = 60_000
    return {"general": general, "pools": pools}


async def _single_changes(postgres):
    config = _config(postgres, free_port())
    config["pools"]["open"] = _entry(postgres, default_pool_size=2)
    daemon = Daemon(msgspec.convert(config, Settings))
    first, second = (msgspec.convert(_entry(postgres, size), Database) for size in (2, 3))

    async def start_by_login(number):
        assert daemon.runtime.table.dynamic_route(("open", f"user{number}"))

    changes = {
        "add a pool": lambda number: daemon.set_entry(f"new{number}", first),
        "change a pool": lambda number: daemon.set_entry(f"db{number}", second),
        "remove a pool": lambda number: daemon.set_entry(f"new{number}", None),
        "a login starts a pool": start_by_login,
    }
    await daemon.start()
    try:
        print(f"{'':28}{'median':>10}{'99%':>10}{'CPU median':>12}  (ms; goal: under 2)")
        for name, change in changes.items():
            wall, cpu = [], []
            for number in range(_CHANGES):
                began, used = time.perf_counter(), time.thread_time()
                await change(number)
                wall.append((time.perf_counter() - began) * 1000)
                cpu.append((time.thread_time() - used) * 1000)
            median, high = statistics.median(wall), statistics.quantiles(wall, n=100)[-1]
            print(f"{name:28}{median:10.2f}{high:10.2f}{statistics.median(cpu):12.2f}")
    finally:
        await daemon.stop()


def _cpu_ms(pids):
    return [int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e6 for pid in pids]


def _longest_query(client, pids, is_over):
    """In milliseconds, and the most CPU that any of `pids` used while one query ran."""
    longest = most_cpu = 0
    while not is_over():
        used, began = _cpu_ms(pids), time.perf_counter()
        assert client.value("SELECT 1") == "1"
        longest = max(longest, (time.perf_counter() - began) * 1000)
        most_cpu = max(most_cpu, *(b - a for a, b in zip(used, _cpu_ms(pids), strict=True)))
    return longest, most_cpu


def _reloads(postgres, folder, workers):
    port, path, log = free_port(), folder / "pgbaton.yaml", folder / "pgbaton.log"

    def write(extra=None, **keys):
        config = _config(postgres, port, workers=workers, **keys)
        config["pools"] |= extra or {}
        path.write_text(yaml.dump(config, Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper)))

    reloads = {
        "nothing changed": {},
        "one pool added": {"extra": {"extra": _entry(postgres)}},
        "a general key changed": {"idle_timeout": "9m"},
        "every pool changed": {"pool_size": 3},
        "all but one removed": {"count": 1},
        "all added again": {},
    }
    write()
    command = [sys.executable, "-m", "pgbaton.admin", "run", str(path)]
    with (
        child_pooler(command, port, log, _PATIENCE_S) as process,
        ThreadPoolExecutor(1) as thread,
    ):
        wait_until(lambda: "Accepting connections" in log.read_text(), "the start", _PATIENCE_S)
        pids = re.findall(r"Started worker-\d+, pid=(\d+)", log.read_text()) or [process.pid]
        with WireClient(HOST, port) as client, WireClient(HOST, port) as admin:
            client.socket.settimeout(_PATIENCE_S)
            client.log_in("db0", _USER, "app")
            admin.log_in("pgbaton", "admin", "admin")
            admin.socket.settimeout(_PATIENCE_S)
            client.value("SELECT 1")
            title = f"RELOAD, workers: {workers}"
            print(f"\n{title:28}{'longest':>10}{'its CPU':>10}{'RELOAD':>12}  (ms; goal: 20)")
            for name, keys in {"no RELOAD": None, **reloads}.items():
                if keys is not None:
                    write(**keys)
                began = time.perf_counter()
                work = (
                    thread.submit(time.sleep, 5)
                    if keys is None
                    else thread.submit(admin.must, "RELOAD")
                )
                longest, cpu = _longest_query(client, pids, work.done)
                work.result()
                took = (time.perf_counter() - began) * 1000
                print(f"{name:28}{longest:10.1f}{cpu:10.1f}{took:12,.0f}")


def report_topology(postgres, worker_counts):
    print(f"\ntopology: {POOLS:,} pools")
    uvloop.run(_single_changes(postgres))
    for workers in worker_counts:
        with tempfile.TemporaryDirectory(prefix="pgbaton-bench-") as folder:
            _reloads(postgres, Path(folder), workers)
