import pytest

from tests.support.differential import EMPTY_NUMBERS, same_as_postgres
from tests.support.frontend import (
    COPY_DONE,
    FLUSH,
    SYNC,
    copy_data,
    copy_fail,
    parse_and_run,
    query,
)

COPY_IN = "COPY numbers FROM STDIN"
COUNT = "SELECT count(*) FROM numbers"
# The trigger fires after CopyInResponse, but before the server reads any message.
REFUSING_NUMBERS = f"""{EMPTY_NUMBERS};
    CREATE OR REPLACE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE 'refused'; END $$;
    CREATE TRIGGER refuse BEFORE INSERT ON numbers EXECUTE FUNCTION refuse()"""
PROTOCOLS = pytest.mark.parametrize(
    ("start", "end"),
    [
        (query(COPY_IN), b""),
        (parse_and_run("", COPY_IN) + FLUSH, SYNC),
        (parse_and_run("copy", COPY_IN) + SYNC, SYNC),
    ],
    ids=["simple", "extended", "extended_with_early_sync"],
)


@PROTOCOLS
def test_copy_in_keeps_its_backend_and_then_frees_it(differential, start, end):
    def conversation(env):
        client, rival = env.client(), env.client()
        assert client.exchange(start)[-1].kind == "G"
        rival.send(query("SELECT 'rival'"))
        rows = [copy_data(f"{number}\n") for number in range(1000)]
        assert client.exchange(*rows, FLUSH, SYNC, COPY_DONE, end).kinds == "CZ"
        assert rival.replies().value == "rival"
        assert rival.value(COUNT) == "1000"

    differential.compare(conversation, EMPTY_NUMBERS)


@PROTOCOLS
@pytest.mark.parametrize(
    ("ending", "sqlstate"),
    [(copy_data("bad\n") + copy_data("2\n") + COPY_DONE, "22P02"), (copy_fail("no"), "57014")],
    ids=["bad_row", "copy_fail"],
)
def test_copy_in_failing_after_reading(differential, start, end, ending, sqlstate):
    def conversation(env):
        client = env.client()
        client.exchange(start)
        replies = client.exchange(copy_data("1\n"), ending, end)
        assert (replies.kinds, replies.sqlstates) == ("EZ", [sqlstate])
        assert env.client().value(COUNT) == "0"

    differential.compare(conversation, EMPTY_NUMBERS)


@same_as_postgres()
def test_copy_in_that_never_starts_answers_both_syncs(env):
    start = parse_and_run("", "COPY missing FROM STDIN")
    replies = env.client().exchange(start, SYNC, copy_data("1\n"), COPY_DONE, SYNC)
    assert replies.kinds == "12EZZ"
    assert env.client().value("SELECT 1") == "1"


@pytest.mark.parametrize("pipelined", [False, True], ids=["waiting", "pipelined"])
def test_copy_in_failing_before_reading_answers_both_syncs(differential, pipelined):
    start, rest = parse_and_run("", COPY_IN) + SYNC, copy_data("1\n") + COPY_DONE + SYNC

    def conversation(env):
        client = env.client()
        client.socket.sendall(start + rest if pipelined else start)
        assert client.read_until("Z").kinds == "12GEZ"
        if not pipelined:
            client.socket.sendall(rest)
        assert client.read_until("Z").kinds == "Z"
        assert env.client().value(COUNT) == "0"

    differential.compare(conversation, REFUSING_NUMBERS)


@same_as_postgres(EMPTY_NUMBERS)
def test_rows_sent_after_the_error_are_dropped(env):
    client, other = env.client(), env.client()
    client.socket.sendall(query(COPY_IN) + copy_data("bad\n"))
    assert client.read_until("Z").kinds == "GEZ"
    client.send(copy_data("1\n"), COPY_DONE)
    other.exchange(query(COPY_IN), copy_data("2\n"), COPY_DONE)
    assert client.value("SELECT n FROM numbers") == "2"


@same_as_postgres(EMPTY_NUMBERS)
def test_two_copies_in_one_query(env):
    rows = copy_data("1\n") + COPY_DONE
    replies = env.client().exchange(query(f"{COPY_IN}; {COPY_IN}"), rows, rows, query(COUNT))
    assert replies.kinds == "GCGCZTDCZ"


@same_as_postgres()
def test_copy_out(env):
    client = env.client()
    sql = "COPY (SELECT generate_series(1, 1000)) TO STDOUT"
    assert client.query(sql).kinds == "H" + "d" * 1000 + "cCZ"
    assert client.exchange(parse_and_run("s", sql), SYNC).kinds == "12H" + "d" * 1000 + "cCZ"
    failing = "COPY (SELECT 1 / (3 - n) FROM generate_series(1, 5) n) TO STDOUT"
    assert client.query(failing).kinds == "HddEZ"


@PROTOCOLS
@pytest.mark.parametrize("tail", [b"", copy_data("2345\n")[:-2]], ids=["boundary", "mid_message"])
def test_client_vanishing_mid_copy_commits_nothing(connect, numbers, start, end, tail):
    client, successor = connect("single"), connect("single")
    client.exchange(start)
    client.socket.sendall(copy_data("1\n") + tail)
    client.close()
    assert successor.value(COUNT) == "0"
    assert numbers() == []
