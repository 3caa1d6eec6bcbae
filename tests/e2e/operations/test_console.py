"""The console as psql, drivers and scripts use it."""

import asyncio
import socket
import subprocess
from contextlib import ExitStack
from decimal import Decimal

import asyncpg
import psycopg
import pytest

from pgbaton.admin.console.native import NATIVE
from pgbaton.admin.console.service import MAX_CONNECTIONS
from tests.support import frontend
from tests.support.client import WireClient
from tests.support.console import Operator
from tests.support.frontend import SYNC, query
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

REPORTS = [name for name in NATIVE.commands if name.startswith("SHOW")]


@pytest.fixture(scope="module")
def running(postgres, module_pooler):
    pools = {
        "Shop-1": pool(postgres, 1),
        "capped": pool(postgres, 3, max_db_connections=1, reserve_pool_timeout="10s"),
        "scripted": pool(postgres, 1, max_db_connections=1),
        "counted": pool(postgres, 1),
    }
    logins = {"stats_username": "watcher", "stats_password": "watcher-secret"}
    return module_pooler(pools, query_wait_timeout="15s", max_connections=4, **logins)


@pytest.fixture
def closing():
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def admin(running, closing):
    operator = closing(Operator(running))
    wait_until(lambda: not operator.show("CLIENTS"))
    yield operator
    operator.must("RESUME")


@pytest.fixture
def client(running, closing):
    def connect(database, **parameters):
        connected = closing(WireClient(running.host, running.port))
        assert not connected.log_in(database, USER, PASSWORD, **parameters).sqlstates
        return connected

    return connect


def test_every_report_reads_the_same_in_text_and_binary(running, admin, client):
    client("capped").exchange(frontend.parse_and_run("kept", "SELECT 1"), SYNC)
    dsn = running.dsn("pgdoorman", "admin", "admin")

    async def fetch_all():
        connection = await asyncpg.connect(dsn)
        found = {name: await connection.fetch(name) for name in REPORTS}
        await connection.close()
        return found

    binary = asyncio.run(fetch_all())
    with psycopg.connect(dsn) as connection:
        text = {name: connection.execute(name, prepare=True).fetchall() for name in REPORTS}
        connection.rollback()
    assert {name: len(rows) for name, rows in binary.items()} == {
        name: len(rows) for name, rows in text.items()
    }
    for name in ("POOL_COORDINATOR", "DATABASES", "CONFIG", "PREPARED_STATEMENTS"):
        assert [tuple(row) for row in binary[f"SHOW {name}"]] == text[f"SHOW {name}"] != []
    assert binary["SHOW POOL_COORDINATOR"][0]["max_db_conn"] == Decimal(1)
    assert "secret" not in repr(text)
    assert ("admin_password", "********", "-", "yes") in text["SHOW CONFIG"]


@pytest.mark.parametrize(
    ("report", "program", "expected"),
    [
        ("POOL_SCALING", "NR>1 && $4>0 {print $1, $2, $5/$4, $3, $9}", "app scripted 0 0 0"),
        ("POOL_SCALING", "NR>1 && $4>0 {print $1, $2, $8/$4, $4}", "app scripted 0 1"),
        ("POOL_COORDINATOR", "NR>1 && $2>0 {print $1, $3/$2, $5, $8}", "scripted 1 0 0"),
    ],
)
def test_scripts_find_columns_by_position(running, client, report, program, expected):
    client("scripted").must("SELECT 1")
    psql = ["psql", "-X", running.dsn("pgdoorman", "admin", "admin"), "-A", "-c", f"SHOW {report}"]
    table = subprocess.run(psql, capture_output=True, check=True).stdout
    lines = subprocess.run(["awk", "-F|", program], input=table, capture_output=True, check=True)
    assert expected in lines.stdout.decode().splitlines()


def test_figures_follow_the_traffic(admin, client):
    worker = client("counted", application_name="till")
    worker.must("SELECT pg_sleep(0.01)")
    worker.query("SELECT 1/0")
    pid = worker.hold_backend()
    (stats,) = admin.show("STATS", database="counted")
    assert (stats["total_xact_count"], stats["total_errors"]) == ("2", "1")
    assert admin.figure("POOLS", "avg_xact_time", database="counted", sv_active="1") >= 5000
    assert admin.show("CLIENTS", application_name="till", state="active", error_count="1")
    assert admin.show("SERVERS", server_process_id=str(pid), state="active")


@pytest.mark.parametrize(
    ("database", "phase", "limit"),
    [("Shop-1", "pool_full", "pool_size=1"), ("capped", "permit", "max_db_connections=1")],
)
def test_waiters_name_the_limit_that_holds_them(admin, client, database, phase, limit):
    holder, waiter = client(database), client(database)
    holder.hold_backend()
    waiter.send(query("SELECT 7"))
    wait_until(lambda: admin.show("WAITERS", database=database, phase=phase, limit=limit))
    holder.must("COMMIT")
    assert waiter.replies().value == "7"
    assert not admin.show("WAITERS")


def start_pause(operator, admin):
    operator.send(query("PAUSE Shop-1"))
    wait_until(lambda: admin.show("POOLS", database="Shop-1", paused="1"))
    assert not operator.has_input()


def test_pause_returns_once_drained_and_holds_only_its_database(running, admin, client, closing):
    holder, pauser = client("Shop-1"), closing(Operator(running))
    holder.hold_backend()
    start_pause(pauser, admin)
    holder.must("COMMIT")
    assert pauser.replies().kinds == "CZ"
    holder.send(query("SELECT 7"))
    wait_until(lambda: admin.show("WAITERS", phase="paused"))
    client("capped").must("SELECT 1")
    admin.must('resume "Shop-1";')
    assert holder.replies().value == "7"


@pytest.mark.parametrize("interruption", ["RESUME", "RESUME; PAUSE capped", "cancel"])
def test_interrupted_pause_fails(running, admin, client, closing, interruption):
    client("Shop-1").hold_backend()
    pauser = closing(Operator(running))
    start_pause(pauser, admin)
    pauser.cancel() if interruption == "cancel" else admin.must(interruption)
    assert pauser.replies().sqlstates == ["57014"]


def test_reconnect_spares_an_open_transaction(admin, client):
    holder = client("Shop-1")
    pid = holder.hold_backend()
    admin.must("RECONNECT Shop-1")
    assert holder.backend_pid() == pid
    holder.must("COMMIT")
    assert holder.backend_pid() != pid


@pytest.mark.parametrize(
    ("sql", "sqlstate"),
    [
        ("SELECT 1", "58000"),
        ("SHOW NOTHING", "58000"),
        ("PAUSE nowhere", "3D000"),
        ("PAUSE ''", "3D000"),
        ("SHUTDOWN later", "42601"),
        ("SET log_level = 'loud'", "42601"),
        ("SET work_mem = 1", "42601"),
    ],
)
def test_mistakes_leave_the_connection_usable(admin, sql, sqlstate):
    assert admin.query(sql).sqlstates == [sqlstate]
    assert admin.exchange(frontend.parse_and_run("", sql), SYNC).sqlstates == [sqlstate]
    assert admin.query(" ; ").kinds == "IZ"


def test_log_level_and_driver_settings(admin):
    admin.must("SET extra_float_digits = 3; SET application_name = 'PostgreSQL JDBC Driver'")
    admin.must("SET log_level TO 'warn'")
    assert admin.value("SHOW LOG_LEVEL").startswith("warn")
    admin.must("SET log_level = default")
    assert admin.value("SHOW LOG_LEVEL") == "info"


def test_portal_is_read_in_parts(admin):
    start = frontend.parse("", "SHOW USERS"), frontend.bind()
    parts = frontend.execute(max_rows=3), frontend.execute(max_rows=3)
    assert admin.exchange(*start, *parts, SYNC).kinds == "12DDDsDCZ"


def test_read_only_login_may_only_look(running, closing):
    watcher = closing(Operator(running, "watcher", "watcher-secret"))
    assert watcher.show("POOLS")
    for sql in ("RELOAD", "PAUSE", "RESUME", "RECONNECT", "SHUTDOWN", "SET log_level = debug"):
        assert watcher.query(sql).sqlstates == ["42501"]


@pytest.mark.parametrize("login", [("admin", "wrong"), (USER, PASSWORD), ("watcher", "admin")])
def test_other_logins_are_refused(running, closing, login):
    assert closing(Operator(running, *login)).greeting.sqlstates == ["28P01"]


def test_admin_gets_in_when_everything_else_is_full(running, admin, client, closing):
    for _ in range(4):
        client("capped")
    watchers = [
        closing(Operator(running, "watcher", "watcher-secret")) for _ in range(MAX_CONNECTIONS + 1)
    ]
    assert watchers[-1].greeting.sqlstates == ["53300"]
    assert len(closing(Operator(running)).show("CLIENTS")) == 4


def test_oversized_message_ends_the_connection(running, closing):
    operator = closing(Operator(running))
    operator.socket.sendall(b"Q" + (1 << 20).to_bytes(4))
    assert operator.read_until_closed().sqlstates == ["08P01"]


def test_client_that_reads_late_gets_every_reply(running, admin, closing):
    operator = closing(Operator(running))
    operator.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    expected = admin.query("SHOW CONFIG").rows
    operator.socket.sendall(query("SHOW CONFIG") * 100 + query("SHOW VERSION"))
    assert admin.show("POOLS")
    assert all(operator.read_until("Z").rows == expected for _ in range(100))
    assert operator.read_until("Z").value.startswith("pgbaton")
