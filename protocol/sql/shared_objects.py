"""Statements about roles and databases, which concern more than the session that runs them."""

import re

from pgbaton.protocol.sql.tokens import QUOTED, STRING, WORD, Token

_OBJECTS = (b"role", b"user", b"group", b"database", b"owned", b"event")
_IN_CODE = re.compile(
    rb"\b(?:(?:alter|create|drop)\s+(?:role|user|group|database)|grant|revoke)\b", re.IGNORECASE
)
_NAME_LIMIT = 63


def _words(statement: list[Token], count: int) -> list[bytes]:
    words = [token.text if token.kind == WORD else b"" for token in statement[:count]]
    return words + [b""] * (count - len(words))


def may_change_logins(statement: list[Token]) -> bool:
    command, subject = _words(statement, 2)
    if command == b"do":
        return any(token.kind == STRING and _IN_CODE.search(token.text) for token in statement)
    if command in (b"alter", b"create", b"drop", b"reassign"):
        return subject in _OBJECTS
    return command in (b"grant", b"revoke")


def may_change_password(statement: list[Token]) -> bool:
    """For a statement that `may_change_logins`."""
    return _words(statement, 1) != [b"create"] and any(
        b"password" in token.text.lower() for token in statement
    )


def database_needed_alone(statement: list[Token]) -> bytes | None:
    """The database in which no other session may be, if the statement is to succeed."""
    command, subject, *rest = _words(statement, 5)
    if subject != b"database":
        return None
    named: list[Token] = []
    if command == b"drop":
        named = statement[4:] if rest[:2] == [b"if", b"exists"] else statement[2:]
    elif command == b"alter" and (rest[1] == b"rename" or rest[1:] == [b"set", b"tablespace"]):
        named = statement[2:]
    elif command == b"create" and b"template" in (words := _words(statement, len(statement))[3:]):
        named = statement[words.index(b"template") + 4 :]
    names = (token.text for token in named[:2] if token.kind in (WORD, QUOTED, STRING))
    return next(names, b"")[:_NAME_LIMIT] or None
