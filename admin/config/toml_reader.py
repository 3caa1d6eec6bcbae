"""Parses TOML into the tree that YAML gives.

tomllib judges the file and decodes its strings, but keeps neither lines nor a number's spelling,
so a second pass over the valid text finds those. Without it, the mode 0o644 would become 420.
"""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator

from pgbaton.admin.config.errors import ConfigProblem, KeyPath
from pgbaton.admin.config.tree import MAX_DEPTH, Items, Node, Table, TableEntry, Text

_TOKEN = re.compile(
    r"""
    "{3}(?:[^\\]|\\.)*?"{3,5} | '{3}.*?'{3,5} | "(?:[^"\\]|\\.)*" | '[^']*'
    | \#[^\n]* | [][{}=,\n] | [^][{}=,\#"'\s]+
    """,
    re.VERBOSE | re.DOTALL,
)
_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep"


def parse_toml(text: str) -> Node:
    try:
        document = tomllib.loads(text)
        return _Places(text).node(document, ())
    except tomllib.TOMLDecodeError as error:
        raise _syntax_problem(str(error), text.split("\n")) from None
    except RecursionError:
        raise ConfigProblem(_TOO_DEEP) from None
    except ValueError:
        raise ConfigProblem("not valid TOML: a number is too long") from None


def _syntax_problem(message: str, lines: list[str]) -> ConfigProblem:
    place = _PLACE.search(message)
    line = int(place[1]) if place and place[1] else len(lines)
    cause = _PLACE.sub("", message)
    problem = f"not valid TOML: {cause[:1].lower()}{cause[1:]}"
    if re.search(r"[^\S \t]", lines[line - 1]):
        problem += "; use plain spaces, not no-break spaces"
    elif cause == "Invalid value" or cause.startswith("Expected newline"):
        problem += '; put text, durations and sizes in straight quotes, as in "5s"'
    return ConfigProblem(problem, line)


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for match in _TOKEN.finditer(text):
        if match[0][0] != "#":
            yield match[0], line
        line += match[0].count("\n")
    yield "\n", line


def _names(spelling: str) -> list[str]:
    if "'" not in spelling and '"' not in spelling:
        return spelling.split(".")
    names, level = [], tomllib.loads(f"{spelling} = 0")
    while isinstance(level, dict):
        [(name, level)] = level.items()
        names.append(name)
    return names


class _Places:
    """The line of each key and item in valid TOML, and the spelling of each single value."""

    def __init__(self, text: str) -> None:
        self._ahead = list(_tokens(text))[::-1]
        self._lines: dict[KeyPath, int] = {(): 1}
        self._spellings: dict[KeyPath, str] = {}
        self._list_lengths: Counter[KeyPath] = Counter()
        table: KeyPath = ()
        while self._ahead:
            if self._skip("["):
                table = self._header()
            elif not self._skip("\n"):
                self._pair(table)

    def node(self, value: object, key: KeyPath) -> Node:
        line = self._lines[key]
        if isinstance(value, dict):
            nodes = {name: self.node(each, (*key, name)) for name, each in value.items()}
            return Table(line, {name: TableEntry(each.line, each) for name, each in nodes.items()})
        if isinstance(value, list):
            return Items(line, [self.node(each, (*key, at)) for at, each in enumerate(value)])
        if isinstance(value, str):
            return Text(line, value, quoted=True)
        return Text(line, self._spellings[key])

    def _skip(self, *tokens: str) -> bool:
        if found := self._ahead[-1][0] in tokens:
            self._ahead.pop()
        return found

    def _until(self, *ends: str) -> list[str]:
        taken = []
        while self._ahead[-1][0] not in ends:
            taken.append(self._ahead.pop()[0])
        return taken

    def _enter(self, key: KeyPath, step: str | int) -> KeyPath:
        line = self._ahead[-1][1]
        if len(key) >= MAX_DEPTH:
            raise ConfigProblem(_TOO_DEEP, line)
        self._lines.setdefault((*key, step), line)
        return (*key, step)

    def _key(self, key: KeyPath, end: str) -> KeyPath:
        for name in _names("".join(self._until(end))):
            if key in self._list_lengths:  # A header goes through the latest table of a list.
                key = (*key, self._list_lengths[key] - 1)
            key = self._enter(key, name)
        return key

    def _header(self) -> KeyPath:
        adds_to_list = self._skip("[")
        key = self._key((), "]")
        if adds_to_list:
            self._list_lengths[key] += 1
            key = self._enter(key, self._list_lengths[key] - 1)
        self._until("\n")
        return key

    def _pair(self, table: KeyPath) -> None:
        key = self._key(table, "=")
        self._skip("=")
        self._value(key)

    def _value(self, key: KeyPath) -> None:
        if self._skip("{"):
            while not self._skip("}"):
                if not self._skip(",", "\n"):
                    self._pair(key)
        elif self._skip("["):
            index = 0
            while not self._skip("]"):
                if not self._skip(",", "\n"):
                    self._value(self._enter(key, index))
                    index += 1
        else:
            self._spellings[key] = " ".join(self._until(",", "]", "}", "\n"))
