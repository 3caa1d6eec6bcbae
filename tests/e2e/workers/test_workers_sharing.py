"""Four workers under one budget. PostgreSQL judges: each role has a CONNECTION LIMIT."""

import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.request import urlopen

import pytest

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres, free_port
from tests.support import frontend
from tests.support.activity import backends, start_long_query
from tests.support.certificates import Authority
from tests.support.client import WireClient, md5_hash
from tests.support.console import Operator
from tests.support.differential import Endpoint
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

WORKERS = 4
MAX_CONNECTIONS = 24
# Each is a pool, and the role that it uses.
CEILINGS = dict(two=2, one=1, secured=1, reserve=3, few=1, pins=3, gated=4, doomed=2)
WEB_PORT = free_port()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    hba = [f"host all {role} all scram-sha-256" for role in ("listed", "found")]
    with ScratchPostgres(hba=hba) as server:
        roles = [f"{role} CONNECTION LIMIT {limit}" for role, limit in CEILINGS.items()]
        roles += [f"{USER} SUPERUSER", *(f"{n} PASSWORD '{PASSWORD}'" for n in ("listed", "found"))]
        server.sql("".join(f"CREATE USER {role};" for role in roles))
        Authority(tmp_path_factory.mktemp("authority")).secure(server)
        yield server


@pytest.fixture(scope="module")
def direct(server):
    with Endpoint(server, "postgres") as endpoint:
        yield endpoint.connect()


@pytest.fixture(scope="module")
def fleet(module_pooler, server, direct, tmp_path_factory):
    def of(role, size, tls="disable", **keys):
        user = {"password": md5_hash(USER, PASSWORD), "server_username": role}
        user["server_password"] = PASSWORD
        return pool(server, size, user=user, server_tls_mode=tls, **keys)

    verifier = direct.value("SELECT passwd FROM pg_shadow WHERE usename = 'listed'")
    lookup = {"query": "SELECT passwd FROM pg_shadow WHERE usename = $1", "user": USER}
    pools = {
        "two": of("two", 2),
        "one": of("one", 1),
        "secured": of("secured", 1, "require"),
        "reserve": of(
            "reserve", 8, max_db_connections=2, reserve_pool_size=1, reserve_pool_timeout=10_000
        ),
        "few": of("few", 1, max_db_client_connections=5),
        "pins": of("pins", 3, max_pinned_backends=1),
        "gated": of("gated", 4),
        "doomed": of("doomed", 2, max_db_client_connections=WORKERS + 1),
        "keys": pool(
            server,
            4,
            user={"username": "listed", "password": verifier},
            auth_query=lookup | {"password": PASSWORD, "pool_size": 4},
        ),
    }
    folder = tmp_path_factory.mktemp("socket")
    rules = "local all all trust\nhost all all all md5\n"
    started = module_pooler(
        pools,
        workers=WORKERS,
        max_connections=MAX_CONNECTIONS,
        scaling_max_parallel_creates=1,
        query_wait_timeout=10_000,
        unix_socket_dir=str(folder),
        pg_hba={"content": rules},
        web={"enabled": True, "host": "127.0.0.1", "port": WEB_PORT},
    )
    started.socket_dir = folder
    return started


def worker_of(client):
    return int.from_bytes(client.cancel_key[:4]) % (1 << 23) % WORKERS


def metric(name):
    with urlopen(f"http://127.0.0.1:{WEB_PORT}/metrics") as page:
        return float(re.search(rf"^{name} (\S+)", page.read().decode(), re.MULTILINE)[1])


class Clients(ExitStack):
    def __init__(self, fleet):
        super().__init__()
        self.fleet = fleet

    def attempt(self, database, user=USER, host=None):
        client = self.enter_context(WireClient(host or self.fleet.host, self.fleet.port))
        client.log_in(database, user, PASSWORD)
        return client

    def one_on_each_worker(self, database, **login):
        found = {}

        def complete():
            client = self.attempt(database, **login)
            assert client.greeting.sqlstates in ([], ["53300"]), client.greeting
            if client.cancel_key is None or found.setdefault(worker_of(client), client) != client:
                client.close()
            return len(found) == WORKERS

        wait_until(complete, "a client on each worker")
        return [found[index] for index in range(WORKERS)]


@pytest.fixture
def clients(fleet, server):
    with Operator(fleet) as operator:
        wait_until(lambda: not operator.show("CLIENTS"), "earlier clients to leave")
    with Clients(fleet) as opened:
        yield opened
    assert "too many connections for role" not in server.log_path.read_text()


def at_once(crowd, work):
    with ThreadPoolExecutor(len(crowd)) as threads:
        return list(threads.map(work, crowd))


def pids_seen(crowd, rounds, seconds=0.002):
    sql = f"SELECT pg_backend_pid() FROM pg_sleep({seconds})"
    return set().union(*at_once(crowd, lambda each: {each.value(sql) for _ in range(rounds)}))


def test_two_backends_serve_four_workers_without_being_reopened(clients, direct):
    crowd = clients.one_on_each_worker("two") + clients.one_on_each_worker("two")
    assert len(pids_seen(crowd, 40)) <= 2
    assert backends(direct, "usename = 'two'") <= 2


def test_a_moved_backend_keeps_each_clients_statements_and_settings_apart(clients):
    crowd = clients.one_on_each_worker("one")
    for n, client in enumerate(crowd):
        if n % 2:
            client.must(f"SET work_mem = '{n}MB'")
        sql = f"SELECT {n} || current_setting('work_mem')"
        client.exchange(frontend.parse("mine", sql), frontend.SYNC)
    for _ in range(2):
        answers = [each.exchange(frontend.run("mine"), frontend.SYNC).value for each in crowd]
        assert answers == ["04MB", "11MB", "24MB", "33MB"]
    assert len({each.backend_pid() for each in crowd}) == 1


def test_reconnect_replaces_a_backend_that_travels(clients, fleet):
    crowd = clients.one_on_each_worker("one")
    before = pids_seen(crowd, 2)
    with Operator(fleet) as operator:
        operator.must("RECONNECT one")
    assert not pids_seen(crowd, 2) & before


def test_a_tls_backend_is_closed_and_its_permit_moves(clients):
    sql = "SELECT pid FROM pg_stat_ssl WHERE pid = pg_backend_pid() AND ssl"
    assert len({each.value(sql) for each in clients.one_on_each_worker("secured")}) == WORKERS


def test_the_cap_and_its_reserve_are_for_all_workers_together(clients, direct):
    *holders, last = crowd = clients.one_on_each_worker("reserve")
    assert len({each.hold_backend() for each in holders}) == 3
    last.send(frontend.query("SELECT 1"))
    assert not last.has_input(within=0.2)
    assert backends(direct, "usename = 'reserve'") == 3
    for each in holders:
        each.must("COMMIT")
    assert last.replies().value == "1"
    assert pids_seen(crowd, 10)


def test_the_burst_gate_lets_one_login_through_at_a_time(clients, fleet, direct):
    first, *others = clients.one_on_each_worker("gated")
    with Operator(fleet) as operator:
        operator.must("RECONNECT gated")
    wait_until(lambda: not backends(direct, "usename = 'gated'"))
    first.hold_backend()
    starting = "SELECT count(*) FROM pg_locks WHERE NOT granted"
    # A login reads this catalog, so it stalls where the server can count it.
    direct.must("BEGIN; LOCK pg_db_role_setting")
    try:
        for each in others:
            each.send(frontend.query("BEGIN; SELECT pg_backend_pid()"))
        wait_until(lambda: direct.value(starting) != "0", "a login to stall")
        direct.must("SELECT pg_sleep(0.3)")
        assert direct.value(starting) == "1"
    finally:
        direct.must("ROLLBACK")
    assert len({each.replies().value for each in others}) == 3


def test_steady_traffic_sends_nothing_between_processes(clients):
    client = clients.attempt("one")

    def quiet():
        before = metric("pgbaton_process_messages_total")
        for _ in range(200):
            client.must("SELECT 1")
        return before > 0 and metric("pgbaton_process_messages_total") == before

    wait_until(quiet, "200 transactions without a message")


def test_a_cancel_finds_its_worker(clients, direct):
    for client in clients.one_on_each_worker("one") * 2:
        start_long_query(direct, client)
        client.cancel(client.cancel_key[:4] + bytes(4))
        assert not client.has_input()
        client.cancel()
        assert client.replies().sqlstates == ["57014"]


def test_a_cancel_finds_a_console_session(clients, fleet):
    holder = clients.attempt("one")
    holder.hold_backend()
    with Operator(fleet) as operator:

        def cancelled():
            operator.cancel()
            return operator.has_input(within=0.05)

        operator.send(frontend.query("PAUSE one"))
        wait_until(cancelled)
        assert operator.replies().sqlstates == ["57014"]
        operator.must("RESUME one")


@pytest.mark.parametrize("user", ["listed", "found"])
def test_scram_passes_through_a_worker_that_saw_no_password(clients, fleet, user):
    clients.attempt("keys", user).must("SELECT 1")
    trusted = clients.one_on_each_worker("keys", user=user, host=fleet.socket_dir)
    assert len({each.hold_backend() for each in trusted}) == WORKERS


def test_every_worker_gives_an_unknown_user_the_same_salt(clients):
    greetings = [clients.attempt("keys", "nobody").greeting for _ in range(12)]
    assert len({re.search(rb",s=([^,]+)", each[1].body)[1] for each in greetings}) == 1


@pytest.mark.parametrize(("database", "limit"), [("few", 5), ("one", MAX_CONNECTIONS)])
def test_client_caps_are_exact(clients, database, limit):
    crowd = at_once([database] * (limit + 8), clients.attempt)
    assert sorted(each.greeting.sqlstates for each in crowd) == [[]] * limit + [["53300"]] * 8


def test_the_pin_cap_counts_every_worker(clients):
    first, *others = clients.one_on_each_worker("pins")
    first.must("LISTEN news")
    first.must("SELECT 1")
    assert [each.query("LISTEN news").sqlstates for each in others] == [["53400"]] * 3
    first.must("UNLISTEN *")
    wait_until(lambda: not others[0].query("LISTEN news").sqlstates)


def worker_pid(fleet, index):
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            line = path.read_text()
            if f'"main_pid":{fleet.pid},' in line and line.endswith(f"\0{index}\0"):
                return int(path.parent.name)
    raise AssertionError(f"worker {index} is not running")


def test_a_killed_worker_costs_only_its_clients_and_its_permits_come_back(clients, fleet):
    victim, holder, *others = clients.one_on_each_worker("doomed")
    victim.hold_backend()
    held = holder.hold_backend()
    others[0].send(frontend.query("SELECT 1"))
    os.kill(worker_pid(fleet, 0), signal.SIGKILL)
    assert not victim.read_until_closed()
    assert others[0].replies().value == "1"
    assert holder.backend_pid() == held
    # Two more fit under the client cap only if the victim no longer counts.
    for _ in range(2):
        wait_until(lambda: clients.attempt("doomed").cancel_key)
    assert clients.attempt("doomed").greeting.sqlstates == ["53300"]
