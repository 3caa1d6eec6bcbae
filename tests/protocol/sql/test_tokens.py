import pytest

from pgbaton.protocol.sql.tokens import statements


def texts(sql, **options):
    return [[token.text for token in statement] for statement in statements(sql, **options)]


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        (b'SET "A""b" = $1', [[b"set", b'A"b', b"=", b"1"]]),
        (b"a;; b -- ; c\n d", [[b"a"], [b"b", b"d"]]),
        (b"a /* /* ; */ ; */ b", [[b"a", b"b"]]),
        (b"'it''s;' $x$ $$; $x$", [[b"it's;", b" $$; "]]),
        (b"a$b$; c", [[b"a$b$"], [b"c"]]),
        (b"E'a'\n'\\';'", [[b"a\\';"]]),
        (b"a 'open; b", [[b"a", b"open; b"]]),
        (b"a /* open; b", [[b"a"]]),
    ],
)
def test_splits_text_as_postgres_does(sql, expected):
    assert texts(sql) == expected


@pytest.mark.parametrize(
    "first",
    [
        b"CREATE FUNCTION f() BEGIN ATOMIC SELECT 1; SELECT CASE WHEN a THEN 1 END; END",
        b"CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC END",
        b"CREATE PROCEDURE p(begin atomic) BEGIN /* ; */ ATOMIC ;; SELECT 1 AS end; END",
        b"CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)",
        b"CREATE FUNCTION begin() RETURNS int RETURN 1",
        b"SELECT begin atomic FROM t",
        b"SELECT ')', \")\"",
    ],
)
def test_a_semicolon_inside_a_body_ends_no_statement(first):
    assert texts(first + b"; END; a")[1:] == [[b"end"], [b"a"]]


def test_backslash_escapes_a_quote_only_when_asked():
    assert texts(rb"'\'; a") == [[b"\\"], [b"a"]]
    assert texts(rb"'\'; a", backslash_escapes=True) == [[rb"\'; a"]]
