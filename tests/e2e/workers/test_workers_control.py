"""An operator sees and commands two workers as one pooler."""

import json
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from urllib.request import urlopen

import pytest

from pgbaton.actors.runtime.base.processes import is_running
from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support import frontend
from tests.support.client import WireClient
from tests.support.console import Operator, edit_config
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until


def worker_pids(running):
    started = re.findall(r"Started worker-(\d), pid=(\d+)", running.log)
    return {int(index): int(pid) for index, pid in started}


@contextmanager
def only_worker(running, index):
    """While the other is stopped, this one accepts every connection."""
    other = worker_pids(running)[1 - index]
    os.kill(other, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(other, signal.SIGCONT)


@pytest.fixture(scope="module")
def cluster(module_pooler, postgres, tmp_path_factory):
    pools = {"shop": pool(postgres, size=4, max_db_connections=6), "other": pool(postgres)}
    web = {"enabled": True, "host": "127.0.0.1", "port": free_port(), "ui": True}
    traces = str(tmp_path_factory.mktemp("traces"))
    running = module_pooler(pools, workers=2, web=web, trace_dir=traces)
    running.web = f"http://127.0.0.1:{web['port']}"
    return running


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


@pytest.fixture
def consoles(cluster, stack):
    def console_on(index):
        with only_worker(cluster, index):
            return stack.enter_context(Operator(cluster))

    return [console_on(0), console_on(1)]


@pytest.fixture
def client_on(cluster, stack):
    def connect(index):
        with only_worker(cluster, index):
            client = stack.enter_context(WireClient(cluster.host, cluster.port))
            client.send(frontend.SSL_REQUEST)
            assert client.socket.recv(1) == b"N"
        client.log_in("shop", USER, PASSWORD)
        return client

    return connect


def metric(cluster, name):
    with urlopen(f"{cluster.web}/metrics") as reply:
        lines = reply.read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if re.match(rf"{name}[ {{]", line))


def test_reports_add_up_the_workers_and_count_sizes_once(cluster, consoles, client_on):
    pids = {str(client_on(index).hold_backend()) for index in (0, 1)}
    for console in consoles:
        (row,) = console.show("POOLS", database="shop")
        assert (row["cl_active"], row["sv_active"], row["pool_size"]) == ("2", "2", "4")
        clients = console.show("CLIENTS", database="shop")
        assert len({each["client_id"] for each in clients}) == 2
        servers = console.show("SERVERS")
        assert pids <= {each["server_process_id"] for each in servers}
        assert len({each["server_id"] for each in servers}) == len(servers)
    assert metric(cluster, "pgbaton_workers") == 2
    assert metric(cluster, "pgbaton_cap_max_connections") == 6
    assert 2 <= metric(cluster, "pgbaton_cap_connections") <= 4
    assert metric(cluster, "pgbaton_process_messages_total") > 0


def test_pause_waits_for_a_transaction_on_another_worker(consoles, client_on):
    busy, late = client_on(1), client_on(0)
    busy.hold_backend()
    consoles[0].send(frontend.query("PAUSE shop"))
    wait_until(lambda: consoles[1].show("POOLS", database="shop", paused="1"))
    assert not consoles[0].has_input(0.1)
    busy.must("COMMIT")
    assert not consoles[0].replies().sqlstates
    for client in (busy, late):
        client.send(frontend.query("SELECT 1"))
    wait_until(lambda: [row["position"] for row in consoles[0].show("WAITERS")] == ["1", "2"])
    consoles[1].must("RESUME")
    assert [client.replies().rows for client in (busy, late)] == [[("1",)], [("1",)]]
    assert consoles[0].query("PAUSE nowhere").sqlstates == ["3D000"]


def test_reconnect_replaces_the_backends_of_every_worker(consoles, client_on):
    clients = [client_on(0), client_on(1)]
    before = {client.hold_backend() for client in clients}
    consoles[0].must("RECONNECT")
    for client in clients:
        client.must("COMMIT")
    assert not before & {client.backend_pid() for client in clients}


def test_reload_reaches_every_worker_but_keeps_their_number(cluster, consoles):
    edit_config(
        cluster, lambda tree: tree["general"].update(query_wait_timeout=7000, workers="auto")
    )
    consoles[1].must("RELOAD")
    for console in consoles:
        assert console.figure("CONFIG", "value", key="query_wait_timeout") == 7000
        assert console.figure("CONFIG", "value", key="workers") == 2
    wait_until(lambda: "general.workers: the change takes effect after a restart" in cluster.log)


def test_the_traces_of_all_processes_replay_together(consoles, client_on):
    def replay(*options):
        command = [sys.executable, "-m", "pgbaton.admin", "replay", *files, *options]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    clients = [client_on(0), client_on(1)]
    consoles[0].must("TRACE START")
    consoles[0].must("RECONNECT")
    for client in clients:
        client.must("SELECT 1")
    files = [path for (path,) in consoles[1].query("TRACE STOP").rows]
    assert f"{USER}@shop: 2 leases" in replay()
    lines = [json.loads(line) for line in replay("--json").splitlines()]
    assert {line["process"] for line in lines} == {"hub", "worker-0", "worker-1"}
    assert [line["offset_us"] for line in lines] == sorted(line["offset_us"] for line in lines)
    files = [path for (path,) in consoles[1].query("TRACE DUMP").rows]
    assert "every invariant within a process holds" in replay()


def test_a_restarted_worker_inherits_the_state_and_counters_stay(
    cluster, consoles, client_on, stack
):
    survivor, doomed = consoles[0], worker_pids(cluster)[1]
    client_on(1).must("SELECT 1")
    survivor.must("SET log_level = 'info,web=debug'")
    survivor.must("PAUSE other")
    queries = survivor.figure("STATS", "total_query_count", database="shop")
    os.kill(doomed, signal.SIGKILL)
    wait_until(lambda: worker_pids(cluster)[1] != doomed, patience=60)
    assert survivor.figure("STATS", "total_query_count", database="shop") == queries > 0
    with only_worker(cluster, 1):
        successor = stack.enter_context(Operator(cluster))
        waiter = stack.enter_context(WireClient(cluster.host, cluster.port))
        waiter.send(frontend.SSL_REQUEST)
        assert waiter.socket.recv(1) == b"N"
    assert successor.value("SHOW LOG_LEVEL") == "info,web=debug"
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(
            lambda: (waiter.log_in("other", USER, PASSWORD), waiter.value("SELECT 1"))[1]
        )
        wait_until(lambda: successor.show("WAITERS", database="other", phase="paused"))
        successor.must("RESUME")
        assert answer.result() == "1"
    successor.must("SET log_level = default")
    assert survivor.value("SHOW LOG_LEVEL") == "info"


def test_shutdown_lets_every_worker_finish_its_transaction(cluster, consoles, client_on):
    """Stops the shared pooler, so it comes last."""
    clients = [client_on(0), client_on(1)]
    for client in clients:
        client.hold_backend()
    consoles[0].must("SHUTDOWN")
    wait_until(lambda: metric(cluster, "pgbaton_stopping") == 1)
    for client in clients:
        client.must("COMMIT")
    assert cluster.process.wait(30) == 0
    assert not any(map(is_running, worker_pids(cluster).values()))
