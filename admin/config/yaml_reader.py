"""Parses YAML into a bounded tree that keeps every scalar's literal text.

PyYAML's own loaders would make the password 012345 a number, let the later of two equal keys
win, and quote the offending line, secrets included, in their errors.
"""

import re
from collections.abc import Iterator

import yaml

from pgbaton.admin.config.errors import ConfigProblem, KeyPath
from pgbaton.admin.config.tree import MAX_DEPTH, Items, Node, Null, Table, TableEntry, Text

MAX_VALUES = 500_000

_LOADER = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
_NULLS = ("", "~", "null", "Null", "NULL")
_TAGS = (None, *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "bool", "map", "seq")))
_MERGE_KEY = "<<"


def parse_yaml(text: str) -> Node:
    try:
        return _TreeBuilder(yaml.parse(text, _LOADER)).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_problem(error, text.split("\n")) from None


def _syntax_problem(error: yaml.MarkedYAMLError, lines: list[str]) -> ConfigProblem:
    line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
    problem = "not valid YAML"
    # libyaml's messages are fixed strings, while the pure-Python parser's quote the input.
    if yaml.__with_libyaml__:
        problem += f": {error.problem}"
        if error.context and error.context_mark:
            problem += f" {error.context} that starts on line {error.context_mark.line + 1}"
    # An odd space after a colon is noticed only on the next line.
    if re.search(r"[^\S ]", "".join(lines[max(line - 2, 0) : line])):
        problem += "; use plain spaces, not tabs or no-break spaces"
    elif re.match(r"\[\w[\w.]*\]|\w+ *=", _first_statement(lines)):
        problem += "; this looks like INI or TOML"
    return ConfigProblem(problem, line)


def _first_statement(lines: list[str]) -> str:
    return next((line for line in lines if line.strip() and line[0] not in "#;"), "")


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


class _TreeBuilder:
    def __init__(self, events: Iterator[yaml.Event]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Node, int]] = {}
        self._values = 0

    def document(self) -> Node:
        root: Node = Null(1)
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node = self._node(event, ())
                if isinstance(root, Null):
                    root = node
                elif not isinstance(node, Null):
                    raise ConfigProblem("expected one YAML document, found a second", node.line)
        return root

    def _node(self, event: yaml.NodeEvent, key: KeyPath) -> Node:
        line = _line(event)
        if len(key) > MAX_DEPTH:
            raise ConfigProblem(f"nested more than {MAX_DEPTH} levels deep", line)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise ConfigProblem("unknown alias; quote a value that starts with *", line, key)
            node, size = self._anchors[event.anchor]
            self._count(size, line)
            return node
        if getattr(event, "tag", None) not in _TAGS:
            raise ConfigProblem("unsupported tag; quote a value that starts with !", line, key)
        values_before = self._values
        self._count(1, line)
        if isinstance(event, yaml.ScalarEvent):
            is_null = not event.style and event.tag is None and event.value in _NULLS
            node = Null(line) if is_null else Text(line, event.value, bool(event.style))
        elif isinstance(event, yaml.SequenceStartEvent):
            children = enumerate(self._children())
            node = Items(line, [self._node(child, (*key, index)) for index, child in children])
        else:
            node = Table(line, self._entries(key))
        if event.anchor is not None:
            self._anchors[event.anchor] = (node, self._values - values_before)
        return node

    def _count(self, values: int, line: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise ConfigProblem(f"more than {MAX_VALUES} values once aliases are expanded", line)

    def _children(self) -> Iterator[yaml.NodeEvent]:
        while isinstance(event := next(self._events), yaml.NodeEvent):
            yield event

    def _entries(self, key: KeyPath) -> dict[str, TableEntry]:
        entries: dict[str, TableEntry] = {}
        children, merges = self._children(), False
        for name in children:
            line = _line(name)
            if not isinstance(name, yaml.ScalarEvent):
                raise ConfigProblem(
                    "expected a plain key; quote a value that starts with {", line, key
                )
            inner = (*key, name.value)
            if name.value in entries:
                first = entries[name.value].line
                raise ConfigProblem(
                    f"duplicate key; it is already set on line {first}", line, inner
                )
            entries[name.value] = TableEntry(line, self._node(next(children), inner))
            merges |= name.value == _MERGE_KEY and not name.style  # In quotes it is a name.
        if merges:
            merge = entries.pop(_MERGE_KEY)
            for source in merge.value.items if isinstance(merge.value, Items) else [merge.value]:
                if not isinstance(source, Table):
                    raise ConfigProblem("expected a map to merge", merge.line, (*key, _MERGE_KEY))
                entries = source.entries | entries
        return entries
