"""Clients that leave and backends that die."""

import pytest

from tests.support.activity import LONG_QUERY, backends, enqueue, start_long_query, terminate
from tests.support.frontend import FLUSH, SYNC, TERMINATE, parse_and_run, query, run
from tests.support.waiting import wait_until

INSERT = "INSERT INTO numbers VALUES (1)"
MODES = pytest.mark.parametrize("database", ["single", "single_session"])


@MODES
@pytest.mark.parametrize("farewell", [b"", TERMINATE], ids=["vanishes", "terminates"])
@pytest.mark.parametrize(
    "work",
    [query(f"BEGIN; {INSERT}"), query("BEGIN; SELECT 1 / 0"), parse_and_run("", INSERT) + FLUSH],
    ids=["transaction", "aborted_transaction", "unsynced_batch"],
)
def test_unfinished_work_is_rolled_back(connect, numbers, database, work, farewell):
    leaver, successor = connect(database), connect(database)
    leaver.exchange(work)
    leaver.send(farewell)
    leaver.close()
    assert successor.value("SELECT count(*) FROM numbers") == "0"
    assert successor.status == "I"
    assert numbers() == []


def test_abandoned_query_is_cancelled_and_its_backend_reused(connect, observer):
    leaver, successor = connect("single"), connect("single")
    pid = start_long_query(observer, leaver)
    leaver.close()
    assert successor.backend_pid() == pid


def test_storm_of_abandoned_queries_stays_within_the_pool(connect, observer):
    sleeping = f"state = 'active' AND query = '{LONG_QUERY}'"
    for _ in range(20):
        with connect("three") as leaver:
            leaver.send(query(LONG_QUERY))
            assert backends(observer, sleeping) <= 3
    assert len({connect("three").hold_backend() for _ in range(3)}) == 3
    wait_until(lambda: not backends(observer, sleeping), "abandoned queries to end")


def test_query_of_a_client_that_left_the_queue_never_runs(connect, numbers):
    holder, leaver = connect("single"), connect("single")
    holder.hold_backend()
    enqueue(leaver, holder, query(INSERT))
    leaver.close()
    holder.must("SELECT 1")
    holder.must("COMMIT")
    assert holder.value("SELECT count(*) FROM numbers") == "0"
    assert numbers() == []


def test_killed_idle_backend_is_not_reused(connect, observer):
    client = connect("single")
    pid = int(client.exchange(parse_and_run("s", "SELECT pg_backend_pid()"), SYNC).value)
    terminate(observer, pid)
    assert int(client.exchange(run("s"), SYNC).value) != pid


@MODES
@pytest.mark.parametrize("running", [False, True], ids=["in_transaction", "running"])
def test_killed_backend_closes_its_client_and_frees_its_slot(connect, observer, database, running):
    victim, waiter = connect(database), connect(database)
    pid = start_long_query(observer, victim) if running else victim.hold_backend()
    waiter.send(query("SELECT pg_backend_pid()"))
    terminate(observer, pid)
    error = victim.read_until_closed().error
    assert (error["S"], error["C"]) == ("FATAL", "57P01")
    assert int(waiter.replies().value) != pid


@pytest.mark.parametrize(
    "garbage", [b"?\0\0\0\4", b"Q\0\0\0\0", b"Q\xff\xff\xff\xff"], ids=["type", "short", "negative"]
)
def test_malformed_message_ends_only_its_own_session(connect, numbers, garbage):
    sender, bystander = connect("single"), connect("single")
    sender.must(f"BEGIN; {INSERT}")
    sender.socket.sendall(garbage)
    assert sender.read_until_closed().sqlstates in ([], ["08P01"])
    assert bystander.value("SELECT count(*) FROM numbers") == "0"
