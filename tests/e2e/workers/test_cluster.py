"""Three nodes share one cap through a partition, a lost lock and the death of the leader."""

import os
import re
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import psycopg
import pytest

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support import frontend
from tests.support.client import WireClient
from tests.support.console import Operator
from tests.support.namespaces import private_network
from tests.support.pooler import PASSWORD, USER, Pooler, pool
from tests.support.processes import bound_addresses
from tests.support.waiting import wait_until

NAMES = ("a", "b", "c")
SECRET = "the secret of this cluster"
POOLED = 6
CAP = POOLED + len(NAMES)  # Each node has one connection for the lock.
PATIENCE = 40


class Cluster:
    def __init__(self, postgres, hosts, nodes):
        self.postgres, self.hosts, self.nodes = postgres, hosts, nodes
        self.served = Counter()
        self.errors = set()  # Of queries: the node, the SQLSTATE and the text.
        self.backends = Counter()  # By node, as PostgreSQL sees them; without those for the lock.
        self.peak = 0

    def watch(self, done):
        names = {host.address: name for name, host in self.hosts.items()}
        sql = "SELECT host(client_addr), application_name FROM pg_stat_activity WHERE usename = %s"
        with self._direct() as direct:
            while not done.wait(0.01):
                rows = direct.execute(sql, [USER]).fetchall()
                self.peak = max(self.peak, len(rows))
                self.backends = Counter(names[at] for at, name in rows if "cluster" not in name)

    def _direct(self):
        server = self.postgres
        return psycopg.connect(host=server.host, port=server.port, user="postgres", autocommit=True)

    def _ask_on(self, name, done):
        while not done.is_set():
            dsn = self.nodes[name].dsn("shop")
            with suppress(psycopg.Error), psycopg.connect(dsn, autocommit=True) as client:
                while not done.is_set():
                    try:
                        client.execute("SELECT pg_sleep(0.05)")
                    except psycopg.Error as error:
                        self.errors.add((name, error.sqlstate, error.diag.message_primary))
                        raise
                    self.served[name] += 1
            done.wait(0.05)

    @contextmanager
    def load_on(self, *names):
        """Queues so long that each wants the whole cap, and does not just wait for a return."""
        with in_threads(*(lambda done, n=n: self._ask_on(n, done) for n in names * POOLED * 4)):
            yield

    def leader(self):
        sql = "SELECT application_name FROM pg_locks JOIN pg_stat_activity USING (pid)"
        return wait_until(lambda: self.postgres.sql(f"{sql} WHERE locktype = 'advisory'"))[-1]

    def wait_until_serving(self, *names):
        before = self.served.copy()
        wait_until(lambda: all(self.served[n] > before[n] + 3 for n in names), names, PATIENCE)

    def wait_until_holding(self, names, count):
        wait_until(lambda: sum(self.backends[n] for n in names) >= count, (names, count), PATIENCE)

    def terms(self):
        logs = "".join(node.log for node in self.nodes.values())
        return sorted(map(int, re.findall(r"This node leads the cluster, in epoch (\d+)", logs)))


@contextmanager
def in_threads(*jobs):
    done = threading.Event()
    with ThreadPoolExecutor(len(jobs)) as threads:
        running = [threads.submit(job, done) for job in jobs]
        try:
            yield
        finally:
            done.set()
    for each in running:
        each.result()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    with ExitStack() as stack:
        switch, hosts = stack.enter_context(private_network(NAMES))
        hba = [f"host all {USER} {switch.address}/24 scram-sha-256"]
        listen = {"listen_addresses": f"127.0.0.1,{switch.address}"}
        postgres = stack.enter_context(ScratchPostgres(listen, hba))
        postgres.sql(f"CREATE ROLE {USER} LOGIN PASSWORD '{PASSWORD}'")
        shop = pool(postgres, 20, server_host=switch.address, max_db_connections=CAP)
        section = {
            "nodes": {name: {"host": host.address} for name, host in hosts.items()},
            "secret": SECRET,
            "lock_pool": "shop",
            "lock_user": USER,
            "lease": "2s",
        }
        nodes = {}
        for name, host in hosts.items():
            general = {
                "host": host.address,
                "port": 6432,
                "admin_password": PASSWORD,
                "connect_timeout": "1s",
                "query_wait_timeout": "1s",
                "cluster": {"node": name, **section},
            }
            with host.entered():
                nodes[name] = Pooler(tmp_path_factory.mktemp(name), {"shop": shop}, general)
            stack.callback(nodes[name].stop)
        for node in nodes.values():
            node.wait_until_ready()
        cluster = Cluster(postgres, hosts, nodes)
        stack.enter_context(in_threads(cluster.watch))
        with cluster.load_on(*NAMES):
            cluster.wait_until_serving(*NAMES)
        yield cluster


@pytest.fixture
def cluster(running):
    yield running
    assert running.peak <= CAP


def test_nodes_listen_only_on_their_configured_addresses(cluster):
    for node in cluster.nodes.values():
        bound = bound_addresses(node.pid, whole_namespace=True)
        assert {address for address, _ in bound} == {node.host}
        assert {6432, 6433, 6434} <= {port for _, port in bound}


def test_the_nodes_form_a_convention(cluster):
    wait_until(lambda: any("joined the convention" in each.log for each in cluster.nodes.values()))


def test_every_console_shows_the_shared_cap_and_not_the_secret(cluster):
    for node in cluster.nodes.values():
        with Operator(node, password=PASSWORD) as console:
            assert console.figure("POOL_COORDINATOR", "max_db_conn") == POOLED
            assert SECRET not in str(console.show("CONFIG")) + node.log


def test_a_cancel_finds_its_node(cluster):
    sleeping = "SELECT pid FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(30)'"
    with WireClient(cluster.nodes["a"].host, 6432) as client:
        client.log_in("shop", USER, PASSWORD)
        client.send(frontend.query("SELECT pg_sleep(30)"))
        wait_until(lambda: cluster.postgres.sql(sleeping))
        with WireClient(cluster.nodes["b"].host, 6432) as elsewhere:
            elsewhere.cancel(client.cancel_key)
        assert client.replies().sqlstates == ["57014"]


def test_a_node_that_is_cut_off_keeps_only_its_static_share(cluster):
    lonely = next(name for name in NAMES if name != cluster.leader())
    others = [name for name in NAMES if name != lonely]
    with cluster.load_on(lonely):
        cluster.wait_until_holding([lonely], POOLED)
        cluster.hosts[lonely].cut_off_from(cluster.hosts[name] for name in others)
        with cluster.load_on(*others):
            cluster.wait_until_holding(others, POOLED - 1)
            cluster.wait_until_serving(*NAMES)
            assert cluster.backends[lonely] == 1
        cluster.hosts[lonely].heal()
        cluster.wait_until_holding([lonely], 3)
    assert cluster.peak == CAP
    assert (lonely, "08006", "this node is cut off from its cluster") in cluster.errors
    assert "57014" not in {sqlstate for _, sqlstate, _ in cluster.errors}


def test_a_leader_that_loses_its_lock_is_succeeded(cluster):
    before = cluster.terms()
    with cluster.load_on(*NAMES):
        cluster.postgres.sql(
            "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory'"
        )
        wait_until(lambda: cluster.terms()[-1] > before[-1])
        cluster.wait_until_serving(*NAMES)


def test_another_node_takes_over_from_a_killed_leader(cluster):
    leader = cluster.leader()
    others = [name for name in NAMES if name != leader]
    with cluster.load_on(leader):
        cluster.wait_until_holding([leader], POOLED - 1)
        with cluster.load_on(*others):
            os.kill(cluster.nodes[leader].pid, signal.SIGKILL)
            cluster.wait_until_holding(others, POOLED - 1)
            cluster.wait_until_serving(*others)
    assert cluster.leader() in others
