"""What keeping sessions apart costs, as the server's own statement log tells it."""

import re

import pytest

from tests.support.differential import QUICK_LOGIN
from tests.support.frontend import SYNC, parse_and_run
from tests.support.pooler import pool

CHECK = "SELECT 'healthy'"


@pytest.fixture(scope="module")
def server(postgres, module_pooler):
    keys = {"user": QUICK_LOGIN, "startup_parameters": {"log_statement": "all", "work_mem": "6MB"}}
    pools = {mode: pool(postgres, 1, mode, **keys) for mode in ("transaction", "session")}
    general = {"work_mem": "5MB", "app.region": "it's north"}
    return module_pooler(pools, pooler_check_query=CHECK, startup_parameters=general)


@pytest.fixture
def statements_since(postgres):
    """`statements_since(client)` is a function that lists what its backend has run since."""

    def start(client):
        pattern = rf"\[{client.backend_pid()}\].*?LOG:  (?:statement|execute [^:]*): (.*)"
        offset = postgres.log_path.stat().st_size
        return lambda: re.findall(pattern, postgres.log_path.read_bytes()[offset:].decode())

    return start


@pytest.mark.parametrize(
    ("startup", "sql"),
    [({}, "SELECT 0"), ({"options": "-c lock_timeout=5s"}, "SELECT 0"), ({}, "SET app.a = 1")],
)
def test_clients_with_equal_settings_cost_nothing(connect, server, statements_since, startup, sql):
    clients = [connect("transaction", server, **startup) for _ in range(2)]
    for client in clients:
        client.must(sql)
    statements = statements_since(clients[0])
    local = "BEGIN; SET LOCAL work_mem = 99; SELECT set_config('app.b', 'c', true); COMMIT"
    for client in clients:
        client.must(local)
        client.exchange(parse_and_run("", "SELECT 1"), SYNC)
    clients[0].close()
    clients[1].must("SELECT 2")
    assert statements() == [local, "SELECT 1", local, "SELECT 1", "SELECT 2"]


@pytest.mark.parametrize("mode", ["transaction", "session"])
def test_a_client_that_reset_itself_is_not_reset_again(connect, server, statements_since, mode):
    with connect(mode, server) as client:
        client.must("SET lock_timeout = 77")
        statements = statements_since(client)
        client.must("DISCARD ALL")
    assert connect(mode, server).value("SHOW lock_timeout") == "0"
    assert statements() == ["DISCARD ALL", "SHOW lock_timeout"]


@pytest.mark.parametrize("mode", ["transaction", "session"])
@pytest.mark.parametrize("reset", ["RESET work_mem", "RESET ALL", "DISCARD ALL"])
def test_configured_parameters_are_the_startup_values(connect, server, mode, reset):
    client = connect(mode, server, options="-c work_mem=1MB")
    assert client.value("SHOW work_mem") == "6MB"
    assert client.value("SET work_mem = '2MB'; SHOW work_mem") == "2MB"
    client.must(reset)
    assert client.value("SHOW work_mem") == "6MB"
    assert client.value("SHOW app.region") == "it's north"


def test_the_check_query_needs_no_backend(connect, server, statements_since):
    client, holder = connect("transaction", server), connect("transaction", server)
    first = client.must(CHECK)
    statements = statements_since(holder)
    holder.must("BEGIN")
    assert client.query(CHECK) == first
    assert statements() == ["BEGIN"]
    holder.query("SELECT 1 / 0")
    assert holder.query(CHECK).sqlstates == ["25P02"]
