"""After a migration, nobody receives rows in a shape other than the one described to them."""

import pytest

from tests.support.differential import same_as_postgres
from tests.support.frontend import SYNC, describe_statement, parse, run

TABLE = "DROP TABLE IF EXISTS shapes; CREATE TABLE shapes AS SELECT 1 AS a"
SELECT = "SELECT * FROM shapes"
ADD_COLUMN = "ALTER TABLE shapes ADD b int DEFAULT 2"
MIGRATIONS = pytest.mark.parametrize(
    ("migration", "new_row"),
    [(ADD_COLUMN, ("1", "2")), ("ALTER TABLE shapes ALTER a TYPE text USING 'one'", ("one",))],
    ids=["new_column", "new_type"],
)


def prepare_and_run(client, name="s"):
    return client.exchange(parse(name, SELECT), describe_statement(name), run(name), SYNC)


@MIGRATIONS
def test_fresh_parse_sees_the_new_shape_and_the_old_one_fails(differential, migration, new_row):
    def conversation(env):
        old, new = env.client(), env.client()
        assert prepare_and_run(old).rows == [("1",)]
        new.must(migration)
        assert prepare_and_run(new).rows == [new_row]
        assert old.exchange(run("s"), SYNC).sqlstates == ["0A000"]
        assert new.exchange(run("s"), SYNC).rows == [new_row]
        assert prepare_and_run(old, "again").rows == [new_row]

    differential.compare(conversation, TABLE)


@MIGRATIONS
@pytest.mark.parametrize("name", ["s", ""], ids=["named", "unnamed"])
def test_old_shape_fails_on_a_backend_that_never_saw_it(differential, migration, new_row, name):
    def conversation(env):
        old, new = env.client(), env.client()
        prepare_and_run(old, name)
        new.must(migration)
        for _ in range(3):
            env.disturb()
            replies = old.exchange(run(name), SYNC)
            assert (replies.rows, replies.sqlstates) == ([], ["0A000"])
        assert prepare_and_run(new).rows == [new_row]

    differential.compare(conversation, TABLE)


@same_as_postgres(TABLE)
def test_new_shape_works_on_a_backend_that_cached_the_old_one(env):
    old, new = env.client(), env.client()
    prepare_and_run(old)
    new.must(ADD_COLUMN)
    env.disturb()
    prepare_and_run(new)
    env.disturb()
    assert new.exchange(run("s"), SYNC).rows == [("1", "2")]


@same_as_postgres(TABLE)
def test_parse_fails_once_the_table_is_gone(env):
    client = env.client()
    prepare_and_run(client)
    client.must("DROP TABLE shapes")
    assert env.client().exchange(parse("s", SELECT), SYNC).sqlstates == ["42P01"]
    env.disturb()
    assert client.exchange(run("s"), SYNC).sqlstates == ["42P01"]
