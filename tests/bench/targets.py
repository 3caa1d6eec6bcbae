"""What pgbench connects to. Each target is started afresh for every measurement."""

import os
import re
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import yaml

from pgbaton.admin.demo.scratch_postgres import SUPERUSER, free_port
from pgbaton.protocol.auth.passwords import Md5Hash
from tests.bench.child_pooler import HOST, child_pooler, pgbaton_command
from tests.support.certificates import Authority
from tests.support.client import WireClient
from tests.support.processes import children_of, is_alive
from tests.support.waiting import wait_until

PASSWORD = "bench"
HASHED_PASSWORD = "md5" + Md5Hash.of(SUPERUSER, PASSWORD).hex_digest.decode()
FIRST_PGBOUNCER_WITH_PREPARED = (1, 21)
MOST_DIRECT_CLIENTS = 1000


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


def scenario_for(target, scenario):
    """What `target` runs in its place, or None."""
    if target == "direct":
        is_plain = not (scenario.tls or scenario.reconnect or scenario.pools > 1)
        return scenario if is_plain and scenario.clients <= MOST_DIRECT_CLIENTS else None
    if target == "pgbouncer" and scenario.protocol == "prepared":
        can_prepare = pgbouncer_version() >= FIRST_PGBOUNCER_WITH_PREPARED
        return scenario if can_prepare else scenario._replace(protocol="extended")
    if target == "among-1000-pools":
        return scenario._replace(pools=1000)
    if target == "batched" and not (scenario.batched_goal or scenario.clients == 1):
        return None
    return scenario


@contextmanager
def logged_in(host, port, database):
    with WireClient(host, port) as client:
        if (greeting := client.log_in(database, SUPERUSER, PASSWORD)).sqlstates:
            raise BenchError(f"could not log in: {greeting.error}")
        client.must("SELECT 1")
        yield client


def _other_pools(scenario):
    return [f"other{number}" for number in range(1, scenario.pools)]


@contextmanager
def _other_pools_in_use(scenario, port):
    with ExitStack() as clients:
        for name in _other_pools(scenario):
            clients.enter_context(logged_in(HOST, port, name))
        yield


def _secret(postgres, scenario):
    """PostgreSQL trusts the poolers, and only lends a hand with the SCRAM verifier."""
    if not scenario.reconnect:
        return HASHED_PASSWORD
    postgres.sql(f"ALTER ROLE {SUPERUSER} PASSWORD '{PASSWORD}'")
    return postgres.sql(f"SELECT rolpassword FROM pg_authid WHERE rolname = '{SUPERUSER}'")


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
    users.write_text(f'"{SUPERUSER}" "{_secret(postgres, scenario)}"\n')
    settings = {
        "listen_addr": HOST,
        "listen_port": port,
        "unix_socket_dir": "",
        "auth_type": "md5",
        "auth_file": users,
        "pool_mode": "transaction",
        "default_pool_size": scenario.backends,
        "max_client_conn": scenario.clients + scenario.pools + 10,
        "listen_backlog": 4096,
        "log_connections": 0,
        "log_disconnections": 0,
    }
    if scenario.protocol == "prepared":
        settings["max_prepared_statements"] = 200
    if scenario.tls:
        certificate, key = Authority(folder).issue("pooler")
        settings["client_tls_sslmode"] = "require"
        settings |= {"client_tls_cert_file": certificate, "client_tls_key_file": key}
    entry = f"host={postgres.host} port={postgres.port} dbname=postgres"
    config = folder / "pgbouncer.ini"
    config.write_text(
        "[databases]\n"
        + "".join(f"{name} = {entry}\n" for name in ("postgres", *_other_pools(scenario)))
        + "[pgbouncer]\n"
        + "".join(f"{key} = {value}\n" for key, value in settings.items())
    )
    # PgBouncer refuses to run as root, and reads its files again as the user it becomes.
    as_user = []
    if os.geteuid() == 0:
        as_user = ["-u", "nobody"]
        for path in (folder, *folder.iterdir()):
            shutil.chown(path, "nobody")
    command = [pgbouncer_program(), *as_user, str(config)]
    log = folder / "pgbouncer.log"
    with child_pooler(command, port, log) as process, _other_pools_in_use(scenario, port):
        yield Endpoint(port, (process.pid,))


@contextmanager
def pgbaton(postgres, scenario, folder, workers=1, trace=False, **general):
    port = free_port()
    secret = _secret(postgres, scenario)
    user = {"username": SUPERUSER, "password": secret, "pool_size": scenario.backends}
    general["max_connections"] = max(8192, scenario.clients + 10)
    if scenario.tls:
        general |= Authority(folder).pooler_keys()
    command = pgbaton_command(folder, postgres, {"port": port, "workers": workers, **general}, user)
    if trace:
        command = [*command, "--trace", str(folder / "bench.trace")]
    config, metrics_url = folder / "pgbaton.yaml", None
    tree = yaml.safe_load(config.read_text())
    for name in _other_pools(scenario):
        entry = {"server_database": "postgres", "users": [dict(user)]}
        tree["pools"][name] = tree["pools"]["postgres"] | entry
    if workers > 1:
        tree["web"] = {"enabled": True, "host": HOST, "port": free_port()}
        metrics_url = f"http://{HOST}:{tree['web']['port']}/metrics"
    config.write_text(yaml.safe_dump(tree))
    log = folder / "pgbaton.log"
    with child_pooler(command, port, log) as process:
        # The port opens before the workers have started.
        wait_until(lambda: "Accepting connections" in log.read_text(), "the workers", patience=60)
        with _other_pools_in_use(scenario, port):
            yield Endpoint(port, all_processes(process.pid, log.read_text()), metrics_url)


def chosen_targets(names, worker_counts):
    """pgbaton appears once for each number of workers."""
    chosen = {name: TARGETS[name] for name in names if name != "pgbaton"}
    for count in worker_counts if "pgbaton" in names else ():
        chosen["pgbaton" if count == 1 else f"pgbaton x{count}"] = partial(pgbaton, workers=count)
    return chosen


DEFAULT_TARGETS = {"direct": direct, "pgbouncer": pgbouncer, "pgbaton": pgbaton}
TARGETS = DEFAULT_TARGETS | {
    "batched": partial(pgbaton, statement_batching="reads"),
    "among-1000-pools": pgbaton,
    "no-io-uring": partial(pgbaton, io_uring=False),
    "no-recorder": partial(pgbaton, flight_recorder_size=0),
    "tracing": partial(pgbaton, trace=True),
}
