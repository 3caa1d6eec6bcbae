import pytest

from tests.support.activity import enqueue
from tests.support.console import Operator, edit_config
from tests.support.frontend import SYNC, parse, parse_and_run, query, run
from tests.support.pooler import pool


@pytest.mark.parametrize("database", ["single", "single_statement"])
def test_connected_clients_take_turns_on_one_backend(connect, database):
    clients = [connect(database) for _ in range(5)]
    for client in clients:
        client.exchange(parse("pid", "SELECT pg_backend_pid()"), SYNC)
    assert len({client.exchange(run("pid"), SYNC).value for client in clients}) == 1


def test_transaction_mode_holds_the_backend_through_an_aborted_transaction(connect):
    holder, waiter = connect("single"), connect("single")
    holder.hold_backend()
    enqueue(waiter, holder, query("SELECT 1"))
    holder.query("SELECT 1 / 0")
    assert holder.query("SELECT 1").sqlstates == ["25P02"]
    assert not waiter.has_input()
    holder.must("ROLLBACK")
    assert waiter.replies().value == "1"


@pytest.mark.parametrize(
    "begin",
    [
        query("BEGIN; INSERT INTO numbers VALUES (1)"),
        parse_and_run("", "BEGIN") + SYNC,
        query("BEGIN; SELECT 1 / 0"),
    ],
    ids=["simple", "extended", "aborted"],
)
def test_statement_mode_refuses_a_transaction_block(connect, numbers, begin):
    client = connect("single_statement")
    client.send(begin)
    error = client.read_until_closed()[-1].fields
    assert (error["S"], error["C"]) == ("FATAL", "08P01")
    assert error["M"] == "transaction blocks not allowed in statement pooling mode"
    assert connect("single_statement").value("SELECT count(*) FROM numbers") == "0"


def test_session_mode_holds_the_backend_from_first_query_to_disconnect(connect):
    waiter, owner = connect("single_session"), connect("single_session")
    pid = owner.backend_pid()
    enqueue(waiter, owner, query("SELECT pg_backend_pid()"))
    assert owner.backend_pid() == pid
    assert not waiter.has_input()
    owner.close()
    assert int(waiter.replies().value) == pid


@pytest.mark.parametrize(
    ("change", "probe"),
    [
        ("SET work_mem = '77MB'", "SHOW work_mem"),
        ("SET TimeZone = 'Asia/Tokyo'", "SHOW TimeZone"),
        ("SET ROLE pg_monitor", "SELECT current_user"),
        ("CREATE TEMP TABLE scratch ()", "SELECT to_regclass('scratch')"),
        ("PREPARE mine AS SELECT 1", "SELECT count(*) FROM pg_prepared_statements"),
        ("DECLARE c CURSOR WITH HOLD FOR SELECT 1", "SELECT count(*) FROM pg_cursors"),
        ("LISTEN news", "SELECT count(*) FROM pg_listening_channels()"),
        ("SELECT pg_advisory_lock(7)", "SELECT count(*) FROM pg_locks WHERE objid = 7"),
    ],
)
def test_session_mode_resets_the_backend_between_clients(connect, change, probe):
    with connect("single_session") as first:
        fresh = first.value(probe)
        first.must(change)
        assert first.value(probe) != fresh
    assert connect("single_session").value(probe) == fresh


def test_session_mode_forgets_protocol_statements_between_clients(connect):
    for text in ("first", "second", "first"):
        with connect("single_session") as client:
            assert client.exchange(run(), SYNC).sqlstates == ["26000"]
            assert client.exchange(parse_and_run("s", f"SELECT '{text}'"), SYNC).value == text
            client.exchange(parse("", "SELECT 'unnamed'"), SYNC)


def test_session_mode_delivers_notifications_to_an_idle_client(connect, observer):
    listener = connect("single_session")
    listener.must("LISTEN news")
    observer.must("NOTIFY news, 'extra'")
    notification = listener.read()
    assert (notification.kind, notification.body[4:]) == ("A", b"news\0extra\0")


@pytest.mark.parametrize(
    ("before", "after", "sqlstates"),
    [("statement", "transaction", []), ("transaction", "statement", ["08P01"])],
)
def test_a_reloaded_mode_judges_the_transactions_of_connected_clients(
    postgres, pooler, connect, before, after, sqlstates
):
    running = pooler({"one": pool(postgres, mode=before)})
    client = connect("one", running)
    edit_config(running, lambda tree: tree["pools"]["one"].update(pool_mode=after))
    with Operator(running) as operator:
        operator.must("RELOAD")
    client.send(query("BEGIN"))
    if sqlstates:
        assert client.read_until_closed().sqlstates == sqlstates
    else:
        client.replies()
        assert client.value("SELECT 1") == "1"
    client.close()
