import pytest

from tests.support.activity import enqueue
from tests.support.differential import EMPTY_NUMBERS, same_as_postgres
from tests.support.frontend import (
    FLUSH,
    SYNC,
    bind,
    close_portal,
    close_statement,
    describe_statement,
    execute,
    parse,
    parse_and_run,
    query,
    run,
)

INT4, TEXT = 23, 25


@same_as_postgres()
def test_named_statement_follows_its_client(env):
    client = env.client()
    client.exchange(parse("s", "SELECT $1::int + 1"), SYNC)
    for number in range(3):
        env.disturb()
        replies = client.exchange(describe_statement("s"), run("s", number), SYNC)
        assert replies.value == str(number + 1)


@same_as_postgres()
def test_clients_have_their_own_names(env):
    first, second, third = env.client(), env.client(), env.client()
    first.exchange(parse("s", "SELECT 'first'"), SYNC)
    second.exchange(parse("s", "SELECT 'second'"), SYNC)
    assert first.exchange(run("s"), SYNC).value == "first"
    assert second.exchange(run("s"), SYNC).value == "second"
    assert third.exchange(run("s"), SYNC).sqlstates == ["26000"]


@same_as_postgres()
def test_closing_one_name_leaves_others_with_the_same_text(env):
    client, other = env.client(), env.client()
    client.exchange(parse("a", "SELECT 1"), parse("b", "SELECT 1"), SYNC)
    other.exchange(parse("a", "SELECT 1"), SYNC)
    assert client.exchange(close_statement("a"), run("b"), SYNC).value == "1"
    assert client.exchange(run("a"), SYNC).sqlstates == ["26000"]
    assert other.exchange(run("a"), SYNC).value == "1"


@pytest.mark.parametrize("in_transaction", [False, True], ids=["idle", "in_transaction"])
@pytest.mark.parametrize("extended", [False, True], ids=["simple", "extended"])
@pytest.mark.parametrize(
    ("name", "sql"),
    [
        ("s1", "DEALLOCATE s1"),
        ("s1", "/* free it */ deallocate prepare S1;"),
        ('Odd "name"', 'DEALLOCATE "Odd ""name"""'),
    ],
)
def test_deallocate_frees_a_protocol_statement(differential, name, sql, extended, in_transaction):
    request = parse_and_run("", sql) + SYNC if extended else query(sql)

    def conversation(env):
        client = env.client()
        client.exchange(parse(name, "SELECT 1"), SYNC)
        env.disturb()
        if in_transaction:
            client.must("BEGIN")
        assert client.exchange(request).sqlstates == []
        assert client.exchange(parse_and_run(name, "SELECT 2"), SYNC).value == "2"
        assert client.exchange(request).sqlstates == []
        assert client.exchange(request).sqlstates == ["26000"]

    differential.compare(conversation)


@pytest.mark.parametrize("reset", ["DEALLOCATE ALL", "DISCARD ALL"])
def test_reset_forgets_only_the_senders_statements(differential, reset):
    def conversation(env):
        resetter, earlier, later = env.client(), env.client(), env.client()
        for client in (earlier, resetter):
            client.exchange(parse_and_run("s", "SELECT 1"), SYNC)
        resetter.must(reset)
        assert later.exchange(parse_and_run("s", "SELECT 1"), SYNC).value == "1"
        assert earlier.exchange(run("s"), SYNC).value == "1"
        assert resetter.exchange(run("s"), SYNC).sqlstates == ["26000"]

    differential.compare(conversation)


@same_as_postgres()
def test_failed_reset_forgets_nothing(env):
    client = env.client()
    client.exchange(parse("s", "SELECT 1"), SYNC)
    client.must("BEGIN")
    assert client.query("DISCARD ALL").sqlstates == ["25001"]
    assert client.query("DEALLOCATE s").sqlstates == ["25P02"]
    client.must("ROLLBACK")
    assert client.exchange(run("s"), SYNC).value == "1"


@same_as_postgres()
def test_failed_and_skipped_parses_are_not_remembered(env):
    client = env.client()
    replies = client.exchange(parse("a", "SELEC"), parse("b", "SELECT 2"), SYNC)
    assert replies.kinds == "EZ"
    assert client.exchange(run("b"), SYNC).sqlstates == ["26000"]
    assert client.exchange(parse("a", "SELEC"), SYNC).sqlstates == ["42601"]
    replies = client.exchange(parse_and_run("a", "SELECT 1"), parse_and_run("b", "SELECT 2"), SYNC)
    assert replies.rows == [("1",), ("2",)]


@same_as_postgres()
def test_replies_to_cached_parses_keep_their_place(env):
    divide, large = "SELECT 1 / $1::int", "SELECT repeat('x', 2000000)"
    env.client().exchange(parse("a", large), parse("b", divide), SYNC)
    client = env.client()
    replies = client.exchange(parse_and_run("a", divide, 0), parse_and_run("b", divide, 1), SYNC)
    assert replies.kinds == "1EZ"
    assert client.exchange(parse("b", divide), describe_statement("b"), SYNC).kinds == "1tTZ"
    replies = client.exchange(parse_and_run("c", large), parse("d", divide), SYNC)
    assert replies.kinds == "12DC1Z"


@same_as_postgres()
def test_cached_parse_is_refused_in_an_aborted_transaction(env):
    client = env.client()
    client.exchange(parse("a", "SELECT 1"), SYNC)
    client.query("BEGIN; SELECT 1 / 0")
    assert client.exchange(parse("b", "SELECT 1"), SYNC).sqlstates == ["25P02"]


@same_as_postgres(EMPTY_NUMBERS)
def test_eviction_inside_a_batch_is_invisible_and_commits_nothing(env):
    client = env.client()
    insert = parse_and_run("a", "INSERT INTO numbers VALUES (1)")
    replies = client.exchange(insert, parse("c", "SELECT 1 / 0"), run("a"), run("c"), SYNC)
    assert replies.sqlstates == ["22012"]
    assert client.value("SELECT count(*) FROM numbers") == "0"
    assert client.exchange(parse("d", "SELECT 4"), describe_statement("d"), FLUSH).kinds == "1tT"
    assert client.exchange(run("d"), SYNC).value == "4"


@same_as_postgres()
def test_eviction_skipped_after_an_error_is_undone(env):
    client = env.client()
    client.exchange(parse("a", "SELECT 1"), SYNC)
    client.exchange(execute("missing"), parse("b", "SELECT 2"), SYNC)
    assert client.exchange(run("a"), parse_and_run("b", "SELECT 2"), run("a"), SYNC).rows == [
        ("1",),
        ("2",),
        ("1",),
    ]


@same_as_postgres()
def test_portal_outlives_the_eviction_of_its_statement(env):
    client = env.client()
    opened = parse("a", "SELECT 1") + bind("a", portal="p")
    assert client.exchange(opened, parse("b", "SELECT 2"), execute("p"), SYNC).value == "1"


def test_backend_holds_no_more_statements_than_its_cache_size(connect):
    client, other = connect("contended"), connect("contended")
    other.hold_backend()
    for number in range(30):
        client.exchange(parse(f"s{number}", f"SELECT {number}"), SYNC)
    for number in range(30):
        assert client.exchange(run(f"s{number}"), SYNC).value == str(number)
    names = [name for (name,) in client.must("SELECT name FROM pg_prepared_statements").rows]
    assert 1 <= len(names) <= 2
    assert all(name.startswith("pgbaton_") for name in names)


@same_as_postgres()
def test_parse_abandoned_before_sync_does_not_affect_the_next_client(env):
    leaver, client = env.client(), env.client()
    leaver.send(parse("s", "SELECT 'abandoned'"))
    leaver.close()
    assert client.exchange(parse_and_run("s", "SELECT 'abandoned'"), SYNC).value == "abandoned"


def test_parse_abandoned_in_the_queue_does_not_affect_the_next_client(connect):
    holder, leaver = connect("single"), connect("single")
    holder.hold_backend()
    enqueue(leaver, holder, parse("s", "SELECT 'queued'"), SYNC)
    leaver.close()
    holder.must("COMMIT")
    assert holder.exchange(parse_and_run("s", "SELECT 'queued'"), SYNC).value == "queued"


@same_as_postgres()
def test_same_text_with_other_parameter_types_is_another_statement(env):
    for oid, name in ((INT4, "integer"), (TEXT, "text")):
        statement = parse("s", "SELECT pg_typeof($1)", [oid])
        assert env.client().exchange(statement, run("s", 1), SYNC).value == name


@same_as_postgres()
def test_texts_with_one_checksum_are_different_statements(env):
    client = env.client()
    for word in ("plumless", "buckeroo"):  # Equal under CRC-32.
        assert client.exchange(parse_and_run(word, f"SELECT '{word}'"), SYNC).value == word


@pytest.mark.parametrize(
    ("setting", "values", "sql"),
    [
        ("search_path", ("north", "south"), "SELECT * FROM place"),
        ("TimeZone", ("UTC", "Asia/Tokyo"), "SELECT extract(epoch FROM timestamptz '2020-01-01')"),
        ("DateStyle", ("ISO, MDY", "ISO, DMY"), "SELECT date '01/02/2020'"),
    ],
)
def test_clients_with_different_settings_do_not_share_a_statement(
    differential, setting, values, sql
):
    def conversation(env):
        clients = [env.client(**{setting: value}) for value in values]
        answers = [client.exchange(parse_and_run("s", sql), SYNC).value for client in clients]
        assert answers[0] != answers[1]
        env.disturb()
        assert [client.exchange(run("s"), SYNC).value for client in clients] == answers

    differential.compare(
        conversation,
        """DROP SCHEMA IF EXISTS north, south CASCADE;
        CREATE SCHEMA north CREATE VIEW place AS SELECT 1 AS number;
        CREATE SCHEMA south CREATE VIEW place AS SELECT 'two' AS word""",
    )


@same_as_postgres()
def test_unnamed_statement_survives_sync(env):
    client = env.client()
    client.exchange(parse("", "SELECT 'mine'"), SYNC)
    for _ in range(2):
        env.disturb()
        assert client.exchange(describe_statement(), run(), SYNC).value == "mine"


@same_as_postgres()
def test_unnamed_statement_of_another_client_is_out_of_reach(env):
    owner, other = env.client(), env.client()
    owner.exchange(parse("", "SELECT 'private'"), SYNC)
    assert other.exchange(run(), SYNC).sqlstates == ["26000"]
    assert other.exchange(describe_statement(), SYNC).sqlstates == ["26000"]
    assert owner.exchange(run(), SYNC).value == "private"


@pytest.mark.parametrize(
    "destroyer",
    [query("SELECT 2"), parse("", "SELEC") + SYNC, close_statement() + SYNC],
    ids=["simple_query", "failed_parse", "close"],
)
def test_unnamed_statement_ends_when_postgres_would_end_it(differential, destroyer):
    def conversation(env):
        client = env.client()
        client.exchange(parse("", "SELECT 1"), SYNC)
        env.disturb()
        client.exchange(destroyer)
        env.disturb()
        assert client.exchange(run(), SYNC).sqlstates == ["26000"]

    differential.compare(conversation)


@pytest.mark.parametrize(
    ("mistake", "sqlstate"),
    [
        (parse("s", "SELECT 2"), "42P05"),
        (parse("s", "SELECT 1"), "42P05"),
        (bind("unknown"), "26000"),
        (bind("pgbaton_1"), "26000"),
        (describe_statement("unknown"), "26000"),
        (bind("s", ["spare"]), "08P01"),
    ],
    ids=["duplicate", "duplicate_text", "bind", "backend_name", "describe", "parameter_count"],
)
def test_mistakes_are_ordinary_errors(differential, mistake, sqlstate):
    def conversation(env):
        client = env.client()
        replies = client.exchange(parse("s", "SELECT 1"), mistake, run("s"), SYNC)
        assert (replies.kinds, replies.sqlstates) == ("1EZ", [sqlstate])
        env.disturb()
        client.must("BEGIN")
        assert client.exchange(mistake, SYNC).sqlstates == [sqlstate]
        assert client.status == "E"
        client.must("ROLLBACK")
        assert client.exchange(run("s"), SYNC).value == "1"

    differential.compare(conversation)


@same_as_postgres()
def test_portals_and_statements_have_separate_names(env):
    client = env.client()
    client.exchange(parse("x", "SELECT 1"), bind("x", portal="x"), close_portal("x"), SYNC)
    env.disturb()
    assert client.exchange(close_statement("unknown"), run("x"), SYNC).value == "1"
