import pytest

from pgbaton.protocol.sql import effects as sql
from pgbaton.protocol.sql.effects import analyse
from pgbaton.protocol.sql.scan import effects_of

READERS = pytest.mark.parametrize("read", [analyse, effects_of])


@READERS
@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (b"/* c */ SET work_mem = 1", sql.SETTINGS),
        (b"SELECT 1; set time zone 'UTC'", sql.SETTINGS | sql.PARSING),
        (b"SET LOCAL DateStyle = iso", sql.PARSING),
        (b"SELECT SET_CONFIG(name, 'v', false) FROM t", sql.UNTRACKED | sql.PARSING),
        (b"SELECT set_config(name, 'v', false) FROM pg_settings WHERE name = 'a'", sql.SETTINGS),
        (
            b"SELECT set_config(name, 'v', false) FROM t, LATERAL (SELECT) s"
            b" UNION SELECT name FROM pg_settings WHERE name = 'a'",
            sql.UNTRACKED | sql.PARSING,
        ),
        (b"SELECT pg_advisory_lock(1)", sql.PINS | sql.WILL_PIN),
        (b"SELECT 1 INTO TEMP t", sql.PINS),
        (b"DECLARE c CURSOR WITH HOLD FOR SELECT 1", sql.PINS | sql.WILL_PIN),
        (b"UNLISTEN *", sql.UNPINS),
        (b"EXPLAIN (ANALYZE) CREATE TEMP TABLE t AS SELECT 1", sql.PINS),
        (b"CREATE TABLE temp.t ()", sql.PINS),
        (b"CREATE SCHEMA temporary", sql.PINS),
        (b"CREATE OR REPLACE LOCAL TEMP VIEW v AS SELECT", sql.PINS | sql.WILL_PIN),
        (b"CREATE VIEW v AS SELECT pg_try_advisory_lock(1)", sql.PINS),
        (b"SELECT pg_replication_origin_session_setup('o')", sql.UNTRACKED | sql.IRREVERSIBLE),
        (b"SELECT PG_BACKUP_START('b')", sql.UNTRACKED | sql.IRREVERSIBLE),
        (b"SELECT pg_create_logical_replication_slot($1)", sql.UNTRACKED | sql.IRREVERSIBLE),
        (b"SELECT setseed(0)", sql.UNTRACKED | sql.IRREVERSIBLE),
        (rb"SELECT '\''; LISTEN c", sql.PINS),
    ],
)
def test_finds_what_outlives_a_transaction(read, text, flags):
    assert read(text).flags == flags


@READERS
@pytest.mark.parametrize(
    "text",
    [
        b"",
        b"UPDATE t SET temperature = 1;",
        b"SELECT '; SET a = 1', pg_advisory_xact_lock(1)",
        b"SELECT set_config('app.x', 'v', true)",
        b"SET TRANSACTION READ ONLY",
    ],
)
def test_ordinary_text_has_no_effects(read, text):
    assert read(text) is None


def test_collects_the_names_of_settings_and_statements():
    found = analyse(b'SET App.X = 1; SELECT set_config($2, $1, false); DEALLOCATE "S"; EXECUTE e')
    assert (found.custom_names, found.name_parameters) == ({b"app.x"}, {2})
    assert (found.statement_names, found.deallocated) == ({b"S": False, b"e": True}, [b"S"])
