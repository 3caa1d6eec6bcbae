import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pgbaton.protocol.sql.fingerprints import fingerprint_of_text
from pgbaton.protocol.sql.self_contained import is_self_contained
from pgbaton.protocol.sql.tokens import WORD, statements


def fingerprint(text):
    return fingerprint_of_text(text.encode(), 0, len(text.encode()))


def is_batched(text, writes=True):
    return fingerprint(text) is not None and is_self_contained(fingerprint(text), writes)


def test_statements_that_differ_in_constants_and_comments_have_one_fingerprint():
    one = fingerprint("SELECT a1 FROM t WHERE b = 12 AND c = 'x' /* trace 1 */")
    assert one == fingerprint("SELECT a1 FROM t WHERE b = 3456 AND c = '; BEGIN' /* trace 2 */")
    assert one != fingerprint("SELECT a2 FROM t WHERE b = 12 AND c = 'x' /* trace 1 */")


@pytest.mark.parametrize(
    "text",
    [
        "SELECT abalance FROM pgbench_accounts WHERE aid = 5;",
        "select count(*), max(n) from t where n in (1, 2) and s = $1",
        "SELECT 'BEGIN; COPY' -- SET x = 1",
        'SELECT "for" FROM t',
    ],
)
def test_plain_selects_are_reads(text):
    assert is_batched(text, writes=False)


@pytest.mark.parametrize(
    "text",
    [
        "INSERT INTO app.t (a, b) VALUES (1, now()) ON CONFLICT (a) DO NOTHING RETURNING a",
        "UPDATE t SET a = a + 1 WHERE b = $1",
        "DELETE FROM t WHERE a = 1",
    ],
)
def test_single_writes_need_all(text):
    assert is_batched(text) and not is_batched(text, writes=False)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "BEGIN",
        "SELECT 1; SELECT 2",
        "SELECT 1; BEGIN",
        "SELECT 1 --\r; BEGIN",
        "SELECT 1 /* /* */ '*/; BEGIN; --'",
        "SELECT E'\\''; BEGIN; --'",
        "SELECT $$'$$; BEGIN; --'",
        "SELECT $a$'$a$; BEGIN; --'",
        "SELECT \"'\"; BEGIN; --'",
        "SELECT 'unfinished",
        "COPY t TO STDOUT",
        "SET a = 1",
        "CALL p()",
        "WITH d AS (DELETE FROM t RETURNING a) SELECT * FROM d",
        "SELECT * INTO TEMP copy FROM t",
        "SELECT * FROM t FOR UPDATE",
        "SELECT set_config('a.b', 'c', false)",
        "SELECT pg_advisory_lock /* */ (1)",
        "SELECT nextval('s')",
        "SELECT mine.count(1)",
        'SELECT "count"(1)',
        "INSERT INTO t VALUES (anything())",
        "UPDATE pg_settings SET setting = '1' WHERE name = 'lock_timeout'",
    ],
)
def test_anything_doubtful_runs_alone(text):
    assert not is_batched(text)


_PIECES = (
    "'",
    '"',
    "--",
    "/*",
    "*/",
    "\n",
    ";",
    " ",
    "$",
    "$1",
    "E",
    "a",
    "1",
    "\\",
    "(",
    "*",
    "/",
)


@settings(max_examples=500, derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from(_PIECES), max_size=12).map("".join))
def test_a_fingerprint_has_as_many_statements_as_its_text(text):
    def count(sql):
        return sum(any(token.kind == WORD for token in each) for each in statements(sql))

    text = f"SELECT {text} ; BEGIN"
    assert fingerprint(text) is None or count(fingerprint(text)) == count(text.encode())
