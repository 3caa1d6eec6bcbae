"""The per-query check that lets ordinary SQL skip tokenising."""

import re

from pgbaton.protocol.sql.effects import Effects, analyse

_TEMP = re.compile(rb"temp(?:orary|_\d+)?\b", re.IGNORECASE)
_FUNCTION = re.compile(
    rb"pg_(?:(?:try_)?advisory_[lu]|replication_origin_session_setup|backup_start|start_backup"
    rb"|(?:create|copy)_(?:physical|logical)_)",
    re.IGNORECASE,
)
_SUSPECT_IN_LARGE_TEXT = re.compile(
    rb"set_config|setseed|dblink_connect|origin_session_setup|pg_backup_start|pg_start_backup"
    rb'|cal_replication_slot|\bset\s+(?:session\s+)?"?[\w$]+"?\s*\.',
    re.IGNORECASE,
)
# How each suspect begins. A byte has a bit for each of these that it can begin, or continue.
_OPENINGS = (b"se", b"te", b"cu", b"la", b"pg", b"db", b'&"', b";")


def _bits(place: int) -> bytes:
    return bytes(
        sum(
            1 << bit
            for bit, opening in enumerate(_OPENINGS)
            if opening[place : place + 1] in (b"", bytes([byte]).lower())
        )
        for byte in range(256)
    )


_FIRST_BYTES, _SECOND_BYTES = _bits(0), _bits(1)


def _spells(sql: bytes, position: int, end: int, word: bytes) -> bool:
    """Whether `word`, in any letter case, starts at `position`."""
    size = len(word)
    if position + size > end:
        return False
    index = 0
    while index < size and sql[position + index] | 32 == word[index] | 32:
        index += 1
    return index == size


def _is_ordinary_command(sql: bytes, position: int, end: int) -> bool:
    return (
        _spells(sql, position, end, b"select")
        or _spells(sql, position, end, b"update")
        or _spells(sql, position, end, b"insert")
        or _spells(sql, position, end, b"begin")
        or _spells(sql, position, end, b"commit")
        or _spells(sql, position, end, b"end")
        or _spells(sql, position, end, b"delete")
        or _spells(sql, position, end, b"with")
        or _spells(sql, position, end, b"rollback")
    )


def _is_suspect(sql: bytes, position: int, end: int, letter: int) -> bool:
    if letter == 115:  # s
        return _spells(sql, position, end, b"set") and (
            _spells(sql, position, end, b"set_config")
            or _spells(sql, position, end, b"settings")
            or _spells(sql, position, end, b"setseed")
        )
    if letter == 116:  # t
        return _spells(sql, position, end, b"temp") and _TEMP.match(sql, position, end) is not None
    if letter == 99:  # c
        return _spells(sql, position, end, b"currval")
    if letter == 108:  # l
        return _spells(sql, position, end, b"lastval")
    if letter == 112:  # p
        is_name = _spells(sql, position, end, b"pg_")
        return is_name and _FUNCTION.match(sql, position, end) is not None
    return _spells(sql, position, end, b"dblink_")


def effects_of(sql: bytes) -> Effects | None:
    """What `sql` may do to its session; None when it does nothing."""
    return effects_between(sql, 0, len(sql))


def effects_between(data: bytes, start: int, end: int) -> Effects | None:
    end = min(end, len(data))
    view, position = data, start
    while position < end and view[position] <= 32:
        position += 1
    if not _is_ordinary_command(data, position, end):
        return analyse(data[start:end])
    firsts, seconds = _FIRST_BYTES, _SECOND_BYTES
    while position + 1 < end:
        if firsts[view[position]] & seconds[view[position + 1]]:
            if view[position] == 59:
                break
            # U&"..." can spell any name.
            if view[position] == 38 or _is_suspect(data, position, end, view[position] | 32):
                return analyse(data[start:end])
        position += 1
    position += 1
    while position < end and view[position] <= 32:
        position += 1
    return analyse(data[start:end]) if position < end else None


def may_hide_state(piece: bytes) -> bool:
    """For a query too large to hold: could this piece make state that no read-back finds?"""
    return _SUSPECT_IN_LARGE_TEXT.search(piece) is not None
