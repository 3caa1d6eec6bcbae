"""Whether a statement plainly begins and ends in itself. Every doubt means no."""

from itertools import pairwise

from pgbaton.protocol.sql.effects import analyse, word_at
from pgbaton.protocol.sql.tokens import SYMBOL, WORD, Token, statements

_WRITES = (b"insert", b"update", b"delete")
# What may stand before a bracket. Any other name is a function, which could do anything.
_KEYWORDS = """
    all and any array as between by case cast conflict distinct else except exists filter from
    group having ilike in intersect join lateral like limit not offset on or over returning row
    select set some then union using values when where
"""
_TYPES = "bit char character decimal interval numeric time timestamp timestamptz varchar varying"
_FUNCTIONS = """
    abs array_agg array_length avg bool_and bool_or cardinality ceil char_length coalesce concat
    count date_part date_trunc dense_rank extract floor gen_random_uuid greatest json_agg
    json_build_object jsonb_agg jsonb_build_object least left length lower max md5 min mod now
    nullif rank right round row_number row_to_json string_agg substr substring sum to_char to_json
    to_jsonb trim unnest upper
"""
_HARMLESS = frozenset(f"{_KEYWORDS} {_TYPES} {_FUNCTIONS}".encode().split())


def is_self_contained(sql: bytes, writes: bool) -> bool:
    """For one plain SELECT, or with `writes` also one INSERT, UPDATE or DELETE."""
    found = list(statements(sql))
    if len(found) != 1 or analyse(sql) is not None:
        return False
    statement = found[0]
    command = word_at(statement, 0)
    words = {token.text for token in statement if token.kind == WORD}
    if b"for" in words:  # Row locks.
        return False
    if command == b"select":
        return b"into" not in words and _calls_nothing(statement)
    if command == b"insert":
        statement = _after_table(statement)
    return writes and command in _WRITES and _calls_nothing(statement)


def _after_table(insert: list[Token]) -> list[Token]:
    """The table's name is followed by a bracket too."""
    index = 3
    while index < len(insert) and insert[index][:2] == (SYMBOL, b"."):
        index += 2
    return insert[index:]


def _calls_nothing(statement: list[Token]) -> bool:
    qualified = False
    for token, following in pairwise(statement):
        if following[:2] == (SYMBOL, b"("):
            is_harmless = token.kind == WORD and token.text in _HARMLESS and not qualified
            if not is_harmless and token.kind != SYMBOL:
                return False
        qualified = token[:2] == (SYMBOL, b".")
    return True
