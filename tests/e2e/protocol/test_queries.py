"""Simple and extended queries, pipelines, Flush, portals and function calls."""

import pytest

from tests.support.activity import enqueue
from tests.support.differential import EMPTY_NUMBERS, same_as_postgres
from tests.support.frontend import (
    FLUSH,
    SYNC,
    bind,
    close_statement,
    describe_portal,
    describe_statement,
    execute,
    function_call,
    parse,
    parse_and_run,
    query,
    run,
)

INT4_PLUS = 177
SERIES = "SELECT generate_series(1, 250)"


@pytest.mark.parametrize(
    ("sql", "kinds"),
    [
        ("SELECT 1, NULL, 'żółw'", "TDCZ"),
        ("", "IZ"),
        ("SELECT 1; SELECT 2", "TDCTDCZ"),
        ("SELECT 1; SELECT 1 / 0; SELECT 3", "TDCEZ"),
        ("SELEC", "EZ"),
        ("DO $$ BEGIN RAISE NOTICE 'hello' USING HINT = 'a hint'; END $$", "NCZ"),
        ("COMMIT", "NCZ"),
    ],
)
def test_simple_query(differential, sql, kinds):
    def conversation(env):
        assert env.client().query(sql).kinds == kinds

    differential.compare(conversation)


@same_as_postgres()
def test_extended_query_with_binary_results_and_an_empty_statement(env):
    client = env.client()
    bound = parse("", "SELECT $1::int") + bind("", [7], binary=True)
    assert client.exchange(bound, describe_portal(), execute(), SYNC).value == "\0\0\0\7"
    assert client.exchange(parse_and_run("empty", ""), SYNC).kinds == "12IZ"
    assert client.exchange(SYNC, SYNC).kinds == "ZZ"


@same_as_postgres(EMPTY_NUMBERS)
def test_transaction_status_follows_savepoints(env):
    client = env.client()
    for sql, status in [
        ("BEGIN", "T"),
        ("INSERT INTO numbers VALUES (1); SAVEPOINT here", "T"),
        ("SELECT 1 / 0", "E"),
        ("ROLLBACK TO here", "T"),
        ("COMMIT AND CHAIN", "T"),
        ("COMMIT", "I"),
    ]:
        client.query(sql)
        assert client.status == status
    assert env.client().value("SELECT n FROM numbers") == "1"


@same_as_postgres()
def test_pipelined_batches_all_reach_their_sender(env):
    client, rival = env.client(), env.client()
    texts = ["SELECT 1", "SELECT 2 FROM pg_sleep(0.02)", "SELECT 3"]
    client.send(*(parse_and_run("", sql) + SYNC for sql in texts))
    assert rival.value("SELECT 'rival'") == "rival"
    assert client.replies().rows == [("1",), ("2",), ("3",)]


@same_as_postgres()
def test_simple_query_followed_at_once_by_a_batch(env):
    batch = parse("", "SELECT 2") + describe_statement() + run() + SYNC
    assert env.client().exchange(query("SELECT 1"), batch).rows == [("1",), ("2",)]


@same_as_postgres()
def test_error_skips_everything_up_to_sync_even_a_simple_query(env):
    failing = parse_and_run("", "SELECT 1 / 0")
    replies = env.client().exchange(failing, query("SELECT 1"), SYNC, query("SELECT 2"))
    assert replies.kinds == "1EZTDCZ"


@same_as_postgres()
def test_input_may_arrive_a_byte_at_a_time(env):
    stream = parse_and_run("s", "SELECT $1", "x") + SYNC + query("SELECT 2")
    assert env.client().exchange(stream, cuts=range(len(stream))).rows == [("x",), ("2",)]


@same_as_postgres()
def test_flush_delivers_replies_without_ending_the_batch(env):
    for client in (env.client(), env.client()):
        assert client.exchange(parse("s", "SELECT 1"), FLUSH).kinds == "1"
        assert client.exchange(describe_statement("s"), FLUSH).kinds == "tT"
        assert client.exchange(run("s"), close_statement("s"), FLUSH).kinds == "2DC3"
        assert client.exchange(SYNC).kinds == "Z"


@same_as_postgres()
def test_suspended_portal_keeps_its_backend_until_sync(env):
    client, rival = env.client(), env.client()
    client.exchange(parse("", SERIES), bind(portal="p"), describe_portal("p"), FLUSH)
    rival.send(query("SELECT 'rival'"))
    pages = [client.exchange(execute("p", 100), FLUSH) for _ in range(3)]
    assert [(len(page.rows), page[-1].kind) for page in pages] == [
        (100, "s"),
        (100, "s"),
        (50, "C"),
    ]
    client.exchange(SYNC)
    assert rival.replies().value == "rival"


@same_as_postgres()
def test_portal_lasts_as_long_as_its_transaction(env):
    client = env.client()
    client.must("BEGIN")
    client.exchange(parse("s", SERIES), bind("s", portal="p"), execute("p", 1), SYNC)
    assert client.exchange(execute("p", 1), SYNC).value == "2"
    client.must("COMMIT")
    assert client.exchange(execute("p", 1), SYNC).sqlstates == ["34000"]


@same_as_postgres()
def test_function_call(env):
    client = env.client()
    assert client.exchange(function_call(INT4_PLUS, 1, 2)).kinds == "VZ"
    env.disturb()
    client.must("BEGIN")
    assert client.exchange(function_call(INT4_PLUS, 3, 4))[0].body.endswith(b"7")
    assert client.exchange(function_call(INT4_PLUS, "x", 4)).sqlstates == ["22P02"]


@pytest.mark.parametrize("sent", [3, 8], ids=["in_the_header", "in_the_body"])
def test_half_written_message_never_mixes_with_another_clients(connect, sent):
    client, rival = connect("single"), connect("single")
    second = query("SELECT 'second'")
    client.socket.sendall(query("SELECT 'first'") + second[:sent])
    assert client.read_until("Z").value == "first"
    rival.send(query("SELECT 'rival'"))
    client.socket.sendall(second[sent:])
    assert client.read_until("Z").value == "second"
    assert rival.replies().value == "rival"


def test_unsynced_batch_keeps_others_off_its_backend(connect, numbers):
    client, rival = connect("single"), connect("single")
    client.exchange(parse_and_run("", "INSERT INTO numbers VALUES (1)"), FLUSH)
    rival.send(query("SELECT count(*) FROM numbers"))
    client.exchange(parse_and_run("", "SELECT 1 / 0"), SYNC)
    assert rival.replies().value == "0"
    assert numbers() == []


def test_pipeline_sent_while_queued_runs_in_order(connect):
    holder, client = connect("single"), connect("single")
    holder.hold_backend()
    for number in range(5):
        enqueue(client, holder, parse_and_run("", f"SELECT {number}"), SYNC)
    holder.must("COMMIT")
    assert client.replies().rows == [(str(number),) for number in range(5)]
