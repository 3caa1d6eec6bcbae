"""Pools under one pgbouncer.ini, as clients of Debian's pgbouncer and of pgbaton see them."""

import signal

import pytest

from tests.support.frontend import SYNC, parse_and_run, query
from tests.support.pgbouncer import PROGRAMS, entry
from tests.support.waiting import wait_until


@pytest.fixture(scope="module", params=PROGRAMS)
def bouncer(request, postgres, module_on_ini):
    databases = {
        "reserved": entry(postgres, pool_size=1, reserve_pool=1),
        "prepared": entry(postgres, connect_query="'SET work_mem = 7168'", timezone="Asia/Tokyo"),
        "session": entry(postgres, pool_size=1, pool_mode="session"),
        "outdated": entry(postgres, pool_mode="session"),
        "missing": entry(postgres, dbname="missing"),
        "plain": entry(postgres),
    }
    return module_on_ini(
        request.param,
        databases,
        pool_mode="transaction",
        reserve_pool_timeout=0.1,
        server_fast_close=1,
        max_packet_size=1000,
    )


def test_the_reserve_serves_one_more_client(bouncer):
    first, second, third = (bouncer.connect("reserved") for _ in range(3))
    pids = {first.hold_backend(), second.hold_backend()}
    assert len(pids) == 2
    wait_until(lambda: "taking connection from reserve_pool" in bouncer.log)
    third.send(query("SELECT pg_backend_pid()"))
    assert not third.has_input(within=0.4)
    first.must("COMMIT")
    assert int(third.replies().value) in pids


def test_a_backend_starts_with_the_entrys_query_and_parameters(bouncer):
    client = bouncer.connect("prepared")
    assert client.query("SHOW work_mem; SHOW timezone").rows == [("7MB",), ("Asia/Tokyo",)]


def test_a_backend_is_reset_between_sessions(bouncer):
    with bouncer.connect("session") as first:
        pid = first.value("SET work_mem = '9MB'; SELECT pg_backend_pid()")
    second = bouncer.connect("session")
    assert second.query("SHOW work_mem; SELECT pg_backend_pid()").rows == [("4MB",), (pid,)]


def test_fast_close_ends_sessions_on_outdated_backends_between_transactions(bouncer):
    idle, busy = bouncer.connect("outdated"), bouncer.connect("outdated")
    idle.must("SELECT 1")
    busy.hold_backend()
    bouncer.sections["databases"]["outdated"] += " connect_query='SELECT 1'"
    bouncer.write_config()
    bouncer.process.send_signal(signal.SIGHUP)
    assert idle.read_until_closed().error["S"] == "FATAL"
    assert busy.value("SELECT 1") == "1"
    busy.send(query("COMMIT"))
    assert busy.read_until_closed().kinds.startswith("C")


def test_a_refused_login_is_passed_on_and_not_tried_again_at_once(bouncer):
    assert bouncer.connect("missing").greeting.error["M"] == 'database "missing" does not exist'
    if bouncer.program == "pgbaton":  # Release 1.18 still makes the next client wait.
        assert bouncer.connect("missing").greeting.error["M"] == (
            "server login has been failing, cached error: "
            'database "missing" does not exist (server_login_retry)'
        )


@pytest.mark.parametrize("first_query", ["SELECT 1", "BEGIN"])
def test_a_message_over_max_packet_size_ends_the_session(bouncer, first_query):
    client = bouncer.connect("plain")
    client.must(first_query.ljust(990))
    client.send(query("SELECT 1".ljust(1000)))
    assert client.read_until_closed().sqlstates == ["08P01"]


@pytest.mark.parametrize("program", PROGRAMS)
def test_single_use_backends_without_simple_queries(on_ini, postgres, program):
    keys = {"pool_mode": "transaction", "server_lifetime": 0, "disable_pqexec": 1}
    client = on_ini(program, {"db": entry(postgres)}, **keys).connect("db")
    ask = parse_and_run("", "SELECT pg_backend_pid()") + SYNC
    assert len({client.exchange(ask).value for _ in range(3)}) == 3
    client.send(query(";"))
    assert client.read_until_closed().error["M"] == "PQexec disallowed"
