"""Splits SQL text into statements of tokens, in linear time."""

import re
from collections.abc import Iterator
from typing import NamedTuple

WORD, QUOTED, STRING, PARAMETER, SYMBOL = range(5)


class Token(NamedTuple):
    kind: int
    text: bytes  # Words are folded to lower case; quotes are removed.
    start: int
    end: int


_SEMICOLON = (SYMBOL, b";")
_BEGIN, _ATOMIC, _END = (WORD, b"begin"), (WORD, b"atomic"), (WORD, b"end")
_NEXT = re.compile(
    rb"""(?:\s++|--[^\r\n]*+)*+(?:
        (?P<comment>/\*)
      | (?P<escaped>[eE]')
      | [uU]&"(?P<unicode>(?:[^"]++|"")*+)"?
      | (?P<word>[A-Za-z_\x80-\xff][\w$\x80-\xff]*+)
      | (?P<string>')
      | "(?P<quoted>(?:[^"]++|"")*+)"?
      | (?P<dollar>\$(?:[A-Za-z_\x80-\xff][\w\x80-\xff]*+)?\$)
      | \$(?P<parameter>\d{1,5})
      | (?P<symbol>\d++|.)
    )?""",
    re.VERBOSE | re.DOTALL,
)
_COMMENT_EDGE = re.compile(rb"/\*|\*/")
_PLAIN_REST = re.compile(rb"((?:[^']++|'')*+)'?")
_ESCAPED_REST = re.compile(rb"((?:[^'\\]++|''|\\.)*+)'?", re.DOTALL)
# A string continues, under the same escaping rules, in a quote that follows a line break.
_CONTINUATION = re.compile(rb"(?:[ \t\f]++|--[^\r\n]*+)*+[\r\n](?:\s++|--[^\r\n]*+)*+'")
_UESCAPE = re.compile(rb"\s*+uescape\s*+'([^'])'", re.IGNORECASE)


def _unescaped(name: bytes, escape: bytes) -> bytes:
    """Of a U&"..." name. Escapes beyond ASCII stay, as their bytes depend on the encoding."""
    pattern = re.escape(escape) + rb"(?:\+00)?00([0-7][0-9A-Fa-f])"
    return re.sub(pattern, lambda code: bytes([int(code[1], 16)]), name.replace(b'""', b'"'))


def _comment_end(sql: bytes, position: int) -> int:
    depth = 1
    for edge in _COMMENT_EDGE.finditer(sql, position):
        depth += 1 if edge[0] == b"/*" else -1
        if depth == 0:
            return edge.end()
    return len(sql)


def _string(sql: bytes, position: int, escapes: bool) -> tuple[bytes, int]:
    pattern = _ESCAPED_REST if escapes else _PLAIN_REST
    parts = []
    while rest := pattern.match(sql, position):
        parts.append(rest[1].replace(b"''", b"'"))
        position = rest.end()
        more = _CONTINUATION.match(sql, position)
        if not more:
            break
        position = more.end()
    return b"".join(parts), position


def tokens(sql: bytes, backslash_escapes: bool = False) -> Iterator[Token]:
    """`backslash_escapes` reads strings as under standard_conforming_strings = off."""
    position = 0
    while (found := _NEXT.match(sql, position)) and (group := found.lastgroup):
        start, position, text = found.start(group), found.end(), found[group]
        if group == "word":
            yield Token(WORD, text.lower(), start, position)
        elif group == "symbol":
            yield Token(SYMBOL, text, start, position)
        elif group == "comment":
            position = _comment_end(sql, position)
        elif group == "quoted":
            yield Token(QUOTED, text.replace(b'""', b'"'), start - 1, position)
        elif group == "unicode":
            clause = _UESCAPE.match(sql, position)
            escape, position = (clause[1], clause.end()) if clause else (b"\\", position)
            yield Token(QUOTED, _unescaped(text, escape), start - 3, position)
        elif group == "parameter":
            yield Token(PARAMETER, text, start - 1, position)
        elif group == "dollar":
            close = sql.find(text, position)
            body = sql[position:close] if close >= 0 else sql[position:]
            position = close + len(text) if close >= 0 else len(sql)
            yield Token(STRING, body, start, position)
        else:
            body, position = _string(sql, position, backslash_escapes or group == "escaped")
            yield Token(STRING, body, start, position)


def _opens_body(statement: list[Token]) -> bool:
    head = tuple(token.text for token in statement[:4] if token.kind == WORD)
    made = head[3:4] if head[:3] == (b"create", b"or", b"replace") else head[1:2]
    is_routine = head[:1] == (b"create",) and made in ((b"function",), (b"procedure",))
    return is_routine and statement[-1][:2] == _BEGIN


def _is_empty_body(statement: list[Token]) -> bool:
    return [token[:2] for token in statement[-2:]] == [_BEGIN, _ATOMIC]


def statements(sql: bytes, backslash_escapes: bool = False) -> Iterator[list[Token]]:
    """A semicolon ends nothing among a rule's actions, or in a routine's BEGIN ATOMIC body."""
    current: list[Token] = []
    depth = 0
    in_body = False
    for token in tokens(sql, backslash_escapes):
        lexeme = token[:2]
        if lexeme == _SEMICOLON and not (depth or in_body):
            if current:
                yield current
                current = []
            continue
        if token.kind == SYMBOL:
            depth = max(0, depth + (token.text == b"(") - (token.text == b")"))
        elif lexeme == _ATOMIC and not depth and _opens_body(current):
            in_body = True
        elif lexeme == _END and in_body and not depth:
            # The END of a CASE follows an expression.
            in_body = not (current[-1][:2] == _SEMICOLON or _is_empty_body(current))
        current.append(token)
    if current:
        yield current
