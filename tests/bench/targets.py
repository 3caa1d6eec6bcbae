"""What pgbench connects to. Each target is started afresh for every measurement."""

import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pgbaton.admin.child_pooler import HOST, child_pooler, pgbaton_command
from pgbaton.admin.scratch_postgres import SUPERUSER, free_port
from pgbaton.protocol.auth.passwords import Md5Hash
from tests.support.processes import children_of, is_alive
from tests.support.waiting import wait_until

PASSWORD = "bench"
HASHED_PASSWORD = "md5" + Md5Hash.of(SUPERUSER, PASSWORD).hex_digest.decode()
FIRST_PGBOUNCER_WITH_PREPARED = (1, 21)


class BenchError(Exception):
    pass


class Endpoint(NamedTuple):
    port: int
    pooler_pids: tuple[int, ...] = ()
    metrics_url: str | None = None


def pgbouncer_program():
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if program is None:
        raise BenchError(
            "pgbouncer is not installed: `apt-get install pgbouncer`, "
            "or leave it out with `--targets direct pgbaton`"
        )
    return program


def pgbouncer_version():
    banner = subprocess.check_output([pgbouncer_program(), "--version"], text=True)
    return tuple(map(int, re.search(r"(\d+)\.(\d+)\.(\d+)", banner).groups()))


def can_run(target, scenario):
    if target == "pgbouncer" and scenario.protocol == "prepared":
        return pgbouncer_version() >= FIRST_PGBOUNCER_WITH_PREPARED
    return True


def _parent_of(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


def _family_of(pid):
    return {pid}.union(*map(_family_of, children_of(pid)))


def all_processes(main_pid, log):
    """Thespian's admin leaves the main process's family, and is the workers' grandparent."""
    workers = map(int, re.findall(r"Started worker-\d+, pid=(\d+)", log))
    roots = {main_pid, *(_parent_of(_parent_of(pid)) for pid in workers)}
    return tuple(filter(is_alive, set().union(*map(_family_of, roots))))


@contextmanager
def direct(postgres, scenario, folder):
    yield Endpoint(postgres.port)


@contextmanager
def pgbouncer(postgres, scenario, folder):
    port = free_port()
    users = folder / "userlist.txt"
    users.write_text(f'"{SUPERUSER}" "{HASHED_PASSWORD}"\n')
    settings = {
        "listen_addr": HOST,
        "listen_port": port,
        "unix_socket_dir": "",
        "auth_type": "md5",
        "auth_file": users,
        "pool_mode": "transaction",
        "default_pool_size": scenario.backends,
        "max_client_conn": scenario.clients + 10,
        "log_connections": 0,
        "log_disconnections": 0,
    }
    if scenario.protocol == "prepared":
        settings["max_prepared_statements"] = 200
    config = folder / "pgbouncer.ini"
    config.write_text(
        f"[databases]\npostgres = host={postgres.host} port={postgres.port}\n[pgbouncer]\n"
        + "".join(f"{key} = {value}\n" for key, value in settings.items())
    )
    # PgBouncer refuses to run as root, and reads its files again as the user it becomes.
    as_user = []
    if os.geteuid() == 0:
        as_user = ["-u", "nobody"]
        for path in (folder, users, config):
            shutil.chown(path, "nobody")
    command = [pgbouncer_program(), *as_user, str(config)]
    with child_pooler(command, port, folder / "pgbouncer.log") as process:
        yield Endpoint(port, (process.pid,))


@contextmanager
def pgbaton(postgres, scenario, folder, workers=1, trace=False, **general):
    port = free_port()
    user = {"username": SUPERUSER, "password": HASHED_PASSWORD, "pool_size": scenario.backends}
    command = pgbaton_command(folder, postgres, {"port": port, "workers": workers, **general}, user)
    if trace:
        command = [*command, "--trace", str(folder / "bench.trace")]
    metrics_url = None
    if workers > 1:
        web_port = free_port()
        metrics_url = f"http://{HOST}:{web_port}/metrics"
        with (folder / "pgbaton.yaml").open("a") as config:
            config.write(f"web:\n  enabled: true\n  host: {HOST}\n  port: {web_port}\n")
    log = folder / "pgbaton.log"
    with child_pooler(command, port, log) as process:
        # The port opens before the workers have started.
        wait_until(lambda: "Accepting connections" in log.read_text(), "the workers", patience=60)
        yield Endpoint(port, all_processes(process.pid, log.read_text()), metrics_url)


def chosen_targets(names, worker_counts):
    """pgbaton appears once for each number of workers."""
    chosen = {name: TARGETS[name] for name in names if name != "pgbaton"}
    for count in worker_counts if "pgbaton" in names else ():
        chosen["pgbaton" if count == 1 else f"pgbaton x{count}"] = partial(pgbaton, workers=count)
    return chosen


DEFAULT_TARGETS = {"direct": direct, "pgbouncer": pgbouncer, "pgbaton": pgbaton}
TARGETS = DEFAULT_TARGETS | {
    "no-recorder": partial(pgbaton, flight_recorder_size=0),
    "tracing": partial(pgbaton, trace=True),
}
