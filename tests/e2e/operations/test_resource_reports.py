"""What statements, sockets and failed logins amount to, with one worker and with two."""

from contextlib import ExitStack

import pytest

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support import frontend
from tests.support.client import WireClient
from tests.support.console import Operator
from tests.support.metrics import scrape
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

NAMED, UNNAMED = "SELECT 'kept by name'", "SELECT 2"


def size_of(sql):
    return len(sql) + 3  # With its NUL and its count of parameter types.


@pytest.fixture(scope="module", params=[1, 2])
def running(request, postgres, module_pooler):
    pools = {
        "shop": pool(postgres, 4),
        "quiet": pool(postgres),
        "mistyped": pool(postgres, startup_parameters={"Work_Mem": "plenty"}),
        "missing": pool(postgres, server_database="no", startup_parameters={"work_mem": "1MB"}),
        "*": pool(postgres, server_tls_mode="require", users=[], default_pool_size=1),
    }
    web = {"enabled": True, "port": free_port()}
    users = {USER: {"password": PASSWORD}}
    started = module_pooler(pools, workers=request.param, web=web, users=users)
    started.web_port, started.workers = web["port"], request.param
    return started


@pytest.fixture
def admin(running):
    with Operator(running) as operator:
        wait_until(lambda: not operator.show("CLIENTS"))
        yield operator


@pytest.fixture
def log_in(running):
    with ExitStack() as stack:

        def connect(database):
            client = stack.enter_context(WireClient(running.host, running.port))
            client.greeting = client.log_in(database, USER, PASSWORD)
            return client

        yield connect


def test_statement_memory_follows_what_clients_prepare(running, admin, log_in):
    clients = [log_in("shop") for _ in range(3)]
    for client in clients:
        client.exchange(frontend.parse_and_run("kept", NAMED), frontend.SYNC)
    clients[0].exchange(frontend.parse_and_run("", UNNAMED), frontend.SYNC)
    held = 3 * size_of(NAMED) + size_of(UNNAMED)

    (row,) = admin.show("POOLS_MEMORY", database="shop")
    assert list(row.values())[4:] == ["4", str(held), "3", "1"]
    assert int(row["pool_prepared_bytes"]) == int(row["pool_prepared_count"]) * size_of(NAMED) > 0
    assert list(admin.show("POOL_MEMORY", database="quiet")[0].values())[2:] == ["0"] * 6
    shared = admin.figure("INTERNER", "entries", kind="named")
    assert 1 <= shared <= running.workers
    assert admin.figure("INTERNER", "bytes", kind="named") == shared * size_of(NAMED)
    assert admin.show("INTERNER", kind="anonymous", entries="1", bytes=str(size_of(UNNAMED)))

    values = scrape(running.web_port)
    assert values("clients_prepared_cache_entries", database="shop") == [4]
    assert values("clients_prepared_cache_bytes", database="shop") == [held]
    assert values("clients_prepared_named_entries", database="shop") == [3]
    assert values("clients_prepared_anonymous_entries", database="shop") == [1]
    assert values("query_interner_entries") == [shared, 1]
    assert values("query_interner_bytes") == [shared * size_of(NAMED), size_of(UNNAMED)]

    for client in clients:
        client.close()
    wait_until(lambda: not admin.show("CLIENTS"))
    admin.must("RECONNECT shop")
    wait_until(lambda: [row["bytes"] for row in admin.show("INTERNER")] == ["0", "0"])


def test_sockets_are_counted_as_clients_come_and_go(running, admin, log_in):
    def established():
        return admin.figure("SOCKETS", "tcp_established")

    before = established()
    clients = [log_in("quiet") for _ in range(20)]
    # Backends and the workers' own connections vary by a few.
    assert before + 15 <= established() <= before + 25
    assert admin.figure("SOCKETS", "tcp_listen") >= running.workers
    assert scrape(running.web_port)("sockets", type="tcp")[0] >= 22
    assert clients[0].must("SELECT 1").value == "1"
    for client in clients:
        client.close()
    wait_until(lambda: established() <= before + 5)


def test_only_refusals_that_a_startup_parameter_caused_are_counted_as_such(running, log_in):
    assert "plenty" in str(log_in("mistyped").greeting.error)
    assert log_in("missing").greeting.sqlstates
    values, name = scrape(running.web_port), "backend_startup_parameter_errors_total"
    assert values(name) == values(name, pool="mistyped", sqlstate="22023") != []


def test_tls_failures_under_the_wildcard_share_one_series(running, admin, log_in):
    for database in ("one", "another"):
        assert "does not support TLS" in str(log_in(database).greeting.error)
    admin.must("RELOAD")
    values, name = scrape(running.web_port), "server_tls_handshake_errors_total"
    assert len(values(name)) == 5
    assert sum(values(name)) == values(name, pool="*")[0] >= 2
