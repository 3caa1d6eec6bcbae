"""Traces of a live pooler replay exactly, and tell what happened."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support import frontend
from tests.support.client import WireClient
from tests.support.console import Operator, edit_config
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.replaying import kinds, listed, replay
from tests.support.waiting import wait_until


class Recording:
    def __init__(self, pooler, folder, cleanup):
        self.pooler, self.folder, self.cleanup = pooler, folder, cleanup
        self.operator = cleanup.enter_context(Operator(pooler))

    def client(self, database):
        client = self.cleanup.enter_context(WireClient(self.pooler.host, self.pooler.port))
        client.log_in(database, USER, PASSWORD)
        return client

    def queue(self, client):
        client.send(frontend.query("SELECT 1"))
        wait_until(lambda: any(int(row["cl_waiting"]) for row in self.operator.show("POOLS")))

    def start(self):
        self.earlier = set(self.folder.iterdir())
        self.operator.must("TRACE START")

    def stop(self):
        self.operator.must("TRACE STOP")
        (path,) = set(self.folder.iterdir()) - self.earlier
        wait_until(lambda: "cut off" not in replay(path).stderr)
        assert "Every output matches" in replay(path).stdout
        return path


@pytest.fixture(scope="module")
def traced(postgres, module_pooler, tmp_path_factory):
    folder = tmp_path_factory.mktemp("traces")
    capped = pool(postgres, 3, max_db_connections=2, reserve_pool_size=1)
    capped["users"].append({**capped["users"][0], "username": "postgres"})
    pools = {"one": pool(postgres, 1), "grown": pool(postgres, 1), "capped": capped}
    return module_pooler(pools, trace_dir=str(folder)), folder


@pytest.fixture
def recording(traced):
    with ExitStack() as cleanup:
        yield Recording(*traced, cleanup)


def longest_waiter(path):
    return re.search(r"client (\d+) waited", replay(path).stdout)[1]


def test_contention_for_a_cap_replays_from_a_snapshot_taken_under_load(recording):
    clients = [recording.client("capped") for _ in range(8)]

    def work(client):
        for _ in range(20):
            client.must("SELECT pg_sleep(0.002)")

    with ThreadPoolExecutor(len(clients)) as threads:
        loads = threads.map(work, clients)
        recording.start()
        list(loads)
        list(threads.map(work, clients))
    path = recording.stop()
    assert kinds(listed(path, "--pool", "capped")).count("Lease") >= 160
    assert "handed over by client" in replay(path, "--explain", longest_waiter(path)).stdout


def test_a_cancelled_wait_and_a_cancelled_query_replay(recording):
    holder, waiter = recording.client("one"), recording.client("one")
    holder.hold_backend()
    recording.start()
    recording.queue(waiter)
    waiter.cancel()
    assert waiter.replies().sqlstates == ["57014"]
    holder.cancel()
    holder.settle()
    path = recording.stop()
    assert {"Withdraw", "CancelQuery"} <= set(kinds(listed(path)))
    story = replay(path, "--explain", longest_waiter(path)).stdout
    assert "pool_size=1" in story
    assert "A cancel request comes, ending a wait" in story


def test_a_reload_that_serves_a_waiter_and_changes_the_pools_replays(recording):
    def change(tree):
        pools = tree["pools"]
        pools["grown"]["users"][0]["pool_size"] = 2
        pools["added"] = {**pools["capped"]}

    holder, waiter = recording.client("grown"), recording.client("grown")
    holder.hold_backend()
    recording.start()
    recording.queue(waiter)
    edit_config(recording.pooler, change)
    recording.operator.must("RELOAD")
    assert waiter.replies().value == "1"
    recording.client("added").must("SELECT 1")
    edit_config(recording.pooler, lambda tree: tree["pools"].pop("added"))
    recording.operator.must("RELOAD")
    path = recording.stop()
    assert {"ConfigurePool", "PermitGranted", "RetirePool"} <= set(kinds(listed(path)))


def test_a_server_restart_replays(pooler, tmp_path):
    with ScratchPostgres() as server, ExitStack() as cleanup:
        server.sql(f"CREATE ROLE {USER} LOGIN PASSWORD '{PASSWORD}'")
        running = pooler({"db": pool(server, 2)}, trace_dir=str(tmp_path), query_wait_timeout=1500)
        recording = Recording(running, tmp_path, cleanup)
        recording.start()
        holder, other = recording.client("db"), recording.client("db")
        holder.hold_backend()
        other.must("SELECT 1")
        server.stop()
        wait_until(lambda: not recording.operator.show("SERVERS"))
        assert other.query("SELECT 1").sqlstates
        server.start()
        recording.client("db").must("SELECT 1")
        path = recording.stop()
    assert {"BackendBroke", "OpenFailed", "BackendOpened"} <= set(kinds(listed(path)))


def test_explain_says_why_a_client_left(postgres, pooler, tmp_path):
    pools = {"one": pool(postgres, 2, idle_transaction_timeout=100)}
    with ExitStack() as cleanup:
        recording = Recording(pooler(pools, trace_dir=str(tmp_path)), tmp_path, cleanup)
        recording.start()
        idle, killed, vanishing = (recording.client("one") for _ in range(3))
        idle.must("BEGIN")
        assert idle.read_until_closed().sqlstates == ["25P03"]
        vanishing.close()
        killed.socket.sendall(frontend.message("?"))
        killed.read_until_closed()
        wait_until(lambda: not recording.operator.show("CLIENTS"))
        path = recording.stop()
    stories = [replay(path, "--explain", number).stdout for number in (1, 2, 3)]
    assert re.search(r"We closed it: idle in transaction for \d", stories[0])
    assert "We closed it: invalid frontend message type 63." in stories[1]
    assert "It leaves: client went away without saying goodbye." in stories[2]
