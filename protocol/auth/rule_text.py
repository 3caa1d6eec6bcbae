"""The lexical form that pg_hba.conf and pg_ident.conf share."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

_PIECE = re.compile(r'(?P<word>(?:"[^"]*"|[^\s",#])+)|(?P<comma>,)|(?P<comment>#.*)|(?P<stray>")')
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_MAX_INCLUDE_DEPTH = 10
_MAX_INCLUDED_NAMES = 100_000


class RuleError(ValueError):
    def __init__(self, problem: str, line: int = 0) -> None:
        super().__init__(problem)
        self.line = line


class Word(NamedTuple):
    text: str
    quoted: bool = False

    @property
    def keyword(self) -> str | None:
        """Quotes take away a word's special meaning."""
        return None if self.quoted else self.text

    def spelt(self) -> str:
        if self.quoted or re.search(r'[\s",#\\]', self.text):
            return '"' + self.text.replace('"', '""') + '"'
        return self.text


Field = list[Word]
# Given a file's name and the file that named it (None for the rules): its identity and text.
ReadFile = Callable[[str, str | None], tuple[str, str]]


def records(text: str) -> Iterator[tuple[int, list[Field]]]:
    """The fields of each line that has any. A final backslash continues a line."""
    pending, first = "", 1
    for number, line in enumerate([*text.split("\n"), ""], 1):
        pending += line.removesuffix("\r")
        if pending.endswith("\\"):
            pending = pending[:-1]
            continue
        if fields := _fields(pending, first):
            yield first, fields
        pending, first = "", number + 1


def _fields(line: str, number: int) -> list[Field]:
    fields: list[Field] = []
    continues = False
    for piece in _PIECE.finditer(line):
        if piece["stray"]:
            raise RuleError("a double quote is not closed", number)
        if piece["comma"]:
            continues = bool(fields)
        elif raw := piece["word"]:
            text = _QUOTED.sub(lambda quoted: quoted[1].replace('""', '"'), raw)
            if not continues:
                fields.append([])
            fields[-1].append(Word(text, raw.startswith('"')))
            continues = False
    return fields


def with_files_included(text: str, read: ReadFile) -> str:
    """The same rules on the same lines, with each `@file` replaced by the names in it."""
    lines: list[str] = []
    for number, fields in records(text):
        try:
            included = [_included(field, read, None, 0) for field in fields]
        except RuleError as error:
            raise RuleError(str(error), number) from None
        lines += [""] * (number - 1 - len(lines))
        # An empty list becomes the empty name, which nobody has, so later fields keep their place.
        lines.append(" ".join(",".join(map(Word.spelt, words)) or '""' for words in included))
    return "\n".join(lines)


def _included(field: Field, read: ReadFile, parent: str | None, depth: int) -> Field:
    words: Field = []
    for word in field:
        if word.quoted or not word.text.startswith("@"):
            words.append(word)
            continue
        if depth == _MAX_INCLUDE_DEPTH:
            raise RuleError(f"files include each other more than {_MAX_INCLUDE_DEPTH} deep")
        identity, text = read(word.text[1:], parent)
        try:
            inner = [each for _, fields in records(text) for names in fields for each in names]
        except RuleError as error:
            raise RuleError(f"{identity}:{error.line}: {error}") from None
        words += _included(inner, read, identity, depth + 1)
        if len(words) > _MAX_INCLUDED_NAMES:
            raise RuleError(f"a list has more than {_MAX_INCLUDED_NAMES} names")
    return words


def single(field: Field, what: str) -> Word:
    if len(field) > 1:
        raise RuleError(f"expected one {what}, found a list")
    return field[0]


def literal_name(word: Word) -> str:
    """Refuses what PostgreSQL gives a meaning to, which as a plain name would never match."""
    if word.text.startswith("/"):
        raise RuleError(f'regular expressions are not supported: "{word.text}"')
    if not word.quoted and word.text.startswith("+"):
        raise RuleError(f'role membership is not supported: "{word.text}"; list the users')
    if not word.quoted and word.text.startswith("@"):
        raise RuleError(f'the file "{word.text}" was not included')
    return word.text
