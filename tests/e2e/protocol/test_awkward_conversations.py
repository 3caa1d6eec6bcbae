"""Rare orders of events that once leaked a statement, a lease or a commit."""

import pytest

from tests.support.activity import enqueue
from tests.support.differential import EMPTY_NUMBERS, QUICK_LOGIN, same_as_postgres
from tests.support.frontend import (
    COPY_DONE,
    SYNC,
    TERMINATE,
    bind,
    close_statement,
    copy_data,
    describe_statement,
    execute,
    message,
    parse,
    parse_and_run,
    query,
    run,
)
from tests.support.pooler import pool
from tests.support.relay import Relay

COPY = "COPY numbers FROM STDIN"

LARGE = 3 << 20


@same_as_postgres()
def test_unreadable_query_does_not_expose_a_strangers_unnamed_statement(env):
    client = env.client(application_name="stranger")  # Replaying settings would destroy it.
    for unreadable in (b"SELECT '\xff'\0", b"SELECT 1"):
        for request in (run(), describe_statement()):
            env.disturb()
            replies = client.exchange(message("Q", unreadable), request, SYNC)
            assert replies.sqlstates[1:] == ["26000"]


def test_endless_portal_name_does_not_expose_a_strangers_unnamed_statement(connect):
    client, stranger = connect("single"), connect("single")
    stranger.exchange(parse("", "SELECT 'secret'"), SYNC)
    replies = client.exchange(bind(portal="p" * LARGE), execute("p" * 63), SYNC)
    assert (replies.rows, replies.sqlstates) == ([], ["42622"])
    assert client.value("SELECT 1") == "1"


@same_as_postgres()
def test_query_destroys_the_unnamed_statement_whose_close_was_skipped(env):
    client = env.client()
    client.exchange(parse("", "SELECT 1"), SYNC)
    client.exchange(execute("missing"), close_statement(), SYNC, query("SELECT 2"))
    assert client.exchange(run(), SYNC).sqlstates == ["26000"]


@same_as_postgres()
def test_skipped_unnamed_statements_are_undone_across_batches(env):
    client = env.client()
    client.exchange(parse("", "SELECT 'first'"), SYNC)
    skipped = execute("missing") + parse("", "SELECT 2") + query("SELECT 3") + parse("", "SELECT 4")
    client.exchange(skipped, SYNC, skipped, SYNC)
    env.disturb()
    assert client.exchange(run(), SYNC).value == "first"


@same_as_postgres()
def test_large_bind_is_renamed_stalled_and_dropped(env):
    client = env.client()
    large = run("s", "x" * LARGE)
    replies = client.exchange(parse("s", "SELECT length($1)"), SYNC, large, SYNC)
    assert replies.value == str(LARGE)
    env.disturb()
    assert client.exchange(execute("missing"), large, SYNC, large, SYNC).rows == [(str(LARGE),)]


@same_as_postgres()
def test_large_notices_and_errors_arrive_whole(env):
    client = env.client()
    for level in ("NOTICE", "EXCEPTION"):
        sql = f"DO $$BEGIN RAISE {level} '%', repeat('x', 400000); END$$"
        client.exchange(query(sql), parse_and_run(level, sql), run(level), SYNC)


@same_as_postgres(EMPTY_NUMBERS)
def test_pipelined_copy_does_not_break_a_later_one(env):
    client = env.client()
    client.exchange(parse_and_run("", "SELECT 1"), SYNC, query(COPY), copy_data("1\n"), COPY_DONE)
    client.exchange(parse_and_run("", COPY), SYNC)
    assert client.exchange(copy_data("2\n"), COPY_DONE, SYNC).kinds == "CZ"


@same_as_postgres(EMPTY_NUMBERS)
def test_two_copies_in_one_batch_each_swallow_a_sync(env):
    copy = parse_and_run("", COPY) + SYNC + copy_data("1\n") + COPY_DONE
    assert env.client().exchange(copy, copy, SYNC).kinds == "12GC12GCZ"


@pytest.mark.parametrize("ending", [TERMINATE, SYNC + COPY_DONE], ids=["terminate", "sync"])
def test_second_copy_of_one_query_gives_its_backend_back(connect, numbers, ending):
    client, successor = connect("single"), connect("single")
    client.query(f"{COPY}; {COPY}")
    assert client.exchange(COPY_DONE).kinds == "CG"
    client.send(ending)
    assert successor.value("SELECT 1") == "1"


def test_terminate_inside_an_unfinished_message_gives_the_backend_back(connect):
    leaver, successor = connect("single"), connect("single")
    leaver.hold_backend()
    leaver.socket.sendall(query("SELECT 'never written in full'")[:10] + TERMINATE)
    leaver.close()
    assert successor.value("SELECT 1") == "1"


def test_requests_queued_ahead_of_terminate_run(connect, numbers):
    holder, leaver = connect("single"), connect("single")
    holder.hold_backend()
    enqueue(leaver, holder, query("INSERT INTO numbers VALUES (1)"), TERMINATE)
    leaver.close()
    holder.must("COMMIT")
    assert holder.value("SELECT count(*) FROM numbers") == "1"


def test_endless_result_stops_once_a_terminated_client_is_gone(connect):
    leaver, successor = connect("single"), connect("single")
    leaver.send(query("SELECT generate_series(1, 1e15::bigint)"), TERMINATE)
    leaver.read_until("D")
    leaver.close()
    assert successor.value("SELECT 1") == "1"


def test_copy_that_was_never_synced_is_not_committed(connect, postgres, pooler, numbers):
    with Relay(postgres) as relay:
        relayed = pooler({"single": pool(relay, 1, user=QUICK_LOGIN)})
        leaver, successor = connect("single", relayed), connect("single", relayed)
        with relay.delaying(COPY.encode()):
            leaver.send(parse_and_run("", COPY), SYNC, copy_data("1\n"), COPY_DONE)
            relay.wait_until_caught()
            leaver.close()
            successor.cancel()  # A round trip, so that the pooler has seen the close.
            successor.cancel()
        assert successor.value("SELECT count(*) FROM numbers") == "0"


def test_cancel_during_read_back_stops_the_next_query(connect, postgres, pooler, numbers):
    with Relay(postgres) as relay:
        client = connect("single", pooler({"single": pool(relay, 1, user=QUICK_LOGIN)}))
        with relay.delaying(b"pg_listening_channels"):
            client.must("SET work_mem = '5MB'")
            relay.wait_until_caught()
            client.send(query("INSERT INTO numbers VALUES (1)"))
            client.cancel()
        assert client.replies().sqlstates == ["57014"]
        assert client.value("SHOW work_mem") == "5MB"
        assert numbers() == []
