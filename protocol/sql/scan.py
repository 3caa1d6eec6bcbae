"""The per-query check that lets ordinary SQL skip tokenising."""

import re

from pgbaton.protocol.sql.effects import Effects, analyse

# By their first five letters, which no command that touches session state shares.
_ORDINARY = frozenset(
    (b"selec", b"inser", b"updat", b"delet", b"with ", b"begin", b"commi", b"rollb", b"end;")
)
_SUSPECT_IN_LARGE_TEXT = re.compile(
    rb'set_config|setseed|dblink_connect|\bset\s+(?:session\s+)?"?[\w$]+"?\s*\.', re.IGNORECASE
)


def scan(sql: bytes) -> Effects | None:
    """What `sql` may do to its session; None when it does nothing."""
    text = sql.lower()
    if text[:5] not in _ORDINARY:
        text = text.lstrip()
        if text[:5] not in _ORDINARY:
            return analyse(sql)
    semicolon = text.find(b";")
    if 0 <= semicolon < len(text) - 1 and not text[semicolon + 1 :].isspace():
        return analyse(sql)
    if text.find(b"set") >= 0 and (
        b"set_config" in text or b"pg_settings" in text or b"setseed" in text
    ):
        return analyse(sql)
    if text.find(b"temp") >= 0 and b"into" in text:
        return analyse(sql)
    if text.find(b"advisory_") >= 0 or text.find(b"dblink_") >= 0:
        return analyse(sql)
    return None


def may_hide_state(piece: bytes) -> bool:
    """For a query too large to hold: could this piece make state that no read-back finds?"""
    return _SUSPECT_IN_LARGE_TEXT.search(piece) is not None
