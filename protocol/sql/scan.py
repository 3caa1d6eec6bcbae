"""The per-query check that lets ordinary SQL skip tokenising."""

import re

from pgbaton.protocol.sql.effects import Effects, analyse

_TEMP = re.compile(rb"temp(?:orary|_\d+)?\b", re.IGNORECASE)
_SUSPECT_IN_LARGE_TEXT = re.compile(
    rb'set_config|setseed|dblink_connect|\bset\s+(?:session\s+)?"?[\w$]+"?\s*\.', re.IGNORECASE
)


def _spells(sql: bytes, position: int, word: bytes) -> bool:
    """Whether `word`, in any letter case, starts at `position`."""
    size = len(word)
    if position + size > len(sql):
        return False
    index = 0
    while index < size and sql[position + index] | 32 == word[index] | 32:
        index += 1
    return index == size


def _is_ordinary_command(sql: bytes, position: int) -> bool:
    return (
        _spells(sql, position, b"select")
        or _spells(sql, position, b"update")
        or _spells(sql, position, b"insert")
        or _spells(sql, position, b"begin")
        or _spells(sql, position, b"commit")
        or _spells(sql, position, b"end")
        or _spells(sql, position, b"delete")
        or _spells(sql, position, b"with")
        or _spells(sql, position, b"rollback")
    )


def _is_suspect(sql: bytes, position: int, letter: int) -> bool:
    if letter == 115:  # s
        return _spells(sql, position, b"set") and (
            _spells(sql, position, b"set_config")
            or _spells(sql, position, b"settings")
            or _spells(sql, position, b"setseed")
        )
    if letter == 116:  # t
        return _spells(sql, position, b"temp") and _TEMP.match(sql, position) is not None
    if letter == 118:  # v
        return position >= 4 and (
            _spells(sql, position - 4, b"currval") or _spells(sql, position - 4, b"lastval")
        )
    if letter == 97:  # a
        return _spells(sql, position, b"advisory_")
    return _spells(sql, position, b"dblink_")


def effects_of(sql: bytes) -> Effects | None:
    """What `sql` may do to its session; None when it does nothing."""
    size = len(sql)
    position = 0
    while position < size and sql[position] <= 32:
        position += 1
    if not _is_ordinary_command(sql, position):
        return analyse(sql)
    after_semicolon = False
    while position < size:
        byte = sql[position]
        letter = byte | 32
        if after_semicolon and byte > 32:
            return analyse(sql)
        if byte == 59:
            after_semicolon = True
        elif byte == 38 and position + 1 < size and sql[position + 1] == 34:
            return analyse(sql)  # U&"..." can spell any name.
        elif letter in (115, 116, 118, 97, 100) and _is_suspect(sql, position, letter):
            return analyse(sql)
        position += 1
    return None


def may_hide_state(piece: bytes) -> bool:
    """For a query too large to hold: could this piece make state that no read-back finds?"""
    return _SUSPECT_IN_LARGE_TEXT.search(piece) is not None
