"""Timeouts and bounds: the client that passes one is told which, and nobody else notices."""

import contextlib
import os
import resource
from pathlib import Path

import pytest

from tests.support import frontend as f
from tests.support.client import WireClient
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

MB = 1 << 20


@pytest.fixture(scope="module")
def limited(module_pooler, postgres):
    pools = {
        "plain": pool(postgres),
        "login": pool(postgres, user={"client_login_timeout": 50}),
        "idle": pool(postgres, client_idle_timeout=200),
        "idle_session": pool(postgres, mode="session", client_idle_timeout=200),
        "idle_transaction": pool(postgres, idle_transaction_timeout=200),
        "query": pool(postgres, user={"query_timeout": 200}),
        "transaction": pool(postgres, transaction_timeout=200),
    }
    return module_pooler(
        pools,
        client_login_timeout=0,
        max_login_connections=4,
        max_memory_usage="4MB",
        max_client_prepared_statements=3,
        max_client_prepared_bytes=2000,
    )


@pytest.fixture
def dial():
    with contextlib.ExitStack() as cleanup:

        def open_client(pooler, database=None):
            client = cleanup.enter_context(WireClient(pooler.host, pooler.port))
            if database:
                assert client.log_in(database, USER, PASSWORD)[-1].kind == "Z"
            return client

        yield open_client


def sqlstates(replies):
    errors = (reply.body for reply in replies if reply.kind == "E")
    return [body.split(b"\0C")[1][:5].decode() for body in errors]


@pytest.mark.parametrize(
    ("database", "request_", "sqlstate"),
    [
        ("idle", f.query("SELECT 1"), "57P05"),
        ("idle_session", f.query("SELECT 1"), "57P05"),
        ("idle_transaction", f.query("BEGIN"), "25P03"),
        ("idle_transaction", f.parse_and_run("", "SELECT 1") + f.FLUSH, "25P03"),
        ("query", f.query("SELECT pg_sleep(100)"), "57014"),
        ("transaction", f.query("BEGIN") + f.query("SELECT pg_sleep(100)"), "25P04"),
    ],
)
def test_a_timeout_ends_the_session_and_frees_its_backend(
    limited, dial, database, request_, sqlstate
):
    client = dial(limited, database)
    client.send(request_)
    assert sqlstates(client.read_until_closed()) == [sqlstate]
    assert dial(limited, database).value("SELECT now() = statement_timestamp()") == "t"


@pytest.mark.parametrize("database", ["idle", "idle_transaction"])
def test_a_running_query_is_not_idle(limited, dial, database):
    assert not sqlstates(dial(limited, database).query("BEGIN; SELECT pg_sleep(0.3); COMMIT"))


def test_a_user_has_its_own_login_timeout(limited, dial):
    client = dial(limited)
    client.socket.sendall(f.startup({"user": USER, "database": "login"}))
    assert sqlstates(client.read_until_closed()) == ["57014"]


def test_connections_that_have_not_logged_in_are_bounded(limited, dial):
    connected = dial(limited, "plain")
    silent = [dial(limited) for _ in range(4)]
    for client in silent:
        client.socket.sendall(f.SSL_REQUEST)
        assert client.socket.recv(1) == b"N"
    assert sqlstates(dial(limited).read_until_closed()) == ["53300"]
    assert connected.value("SELECT 1") == "1"


@pytest.mark.parametrize("texts", [["SELECT 1"] * 3, ["SELECT 1" + " " * 1985]])
def test_a_statement_too_many_is_refused_and_the_rest_still_work(limited, dial, texts):
    client = dial(limited, "plain")
    parses = [f.parse(f"s{number}", text) for number, text in enumerate(texts)]
    assert not sqlstates(client.exchange(*parses, f.SYNC))
    extra = f.parse_and_run("extra", "SELECT 2") + f.SYNC
    assert sqlstates(client.exchange(extra)) == ["53400"]
    assert client.exchange(f.run("s0"), f.SYNC).value == "1"
    assert client.exchange(f.close_statement("s0"), extra).value == "2"


def parse_header(size):
    return b"P" + size.to_bytes(4)


def test_a_parse_larger_than_the_budget_is_refused_on_sight(limited, dial):
    client = dial(limited, "plain")
    client.socket.sendall(parse_header(5 * MB))
    assert sqlstates(client.read_until_closed()) == ["54000"]


def test_the_largest_holder_goes_when_the_budget_is_spent(limited, dial):
    large, small = dial(limited, "plain"), dial(limited, "plain")
    large.socket.sendall(parse_header(3 * MB) + bytes(3 * MB - 100))
    request = f.parse_and_run("", "SELECT 7" + " " * (3 * MB // 2)) + f.SYNC
    small.socket.sendall(request[:-100])
    assert sqlstates(large.read_until_closed()) == ["53200"]
    small.socket.sendall(request[-100:])
    assert small.read_until("Z").value == "7"


def test_keepalive_runs_toward_clients_and_servers(limited, dial, postgres):
    client = dial(limited, "plain")
    server_side = int(client.value("SELECT inet_client_port()"))
    ends = {(limited.port, client.socket.getsockname()[1]), (server_side, postgres.port)}

    def with_keepalive_timer():
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
        return {(int(r[1][-4:], 16), int(r[2][-4:], 16)) for r in rows if r[5].startswith("02")}

    wait_until(lambda: ends <= with_keepalive_timer())


def test_running_out_of_descriptors_harms_nobody_connected(pooler, postgres, dial):
    running = pooler({"db": pool(postgres, size=3)})
    clients = [dial(running, "db") for _ in range(3)]
    limit = 2 * len(os.listdir(f"/proc/{running.pid}/fd")) + 20
    resource.prlimit(running.pid, resource.RLIMIT_NOFILE, (limit, limit))
    crowd = [dial(running) for _ in range(limit)]
    wait_until(lambda: "new connections must wait" in running.log)
    assert len({client.value("BEGIN; SELECT pg_backend_pid()") for client in clients}) == 3
    late = dial(running)
    for client in crowd + clients:
        client.close()
    assert late.log_in("db", USER, PASSWORD)[-1].kind == "Z"
