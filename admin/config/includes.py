"""Lays the tree of an included file over that of the main one."""

import re

from msgspec.structs import replace

from pgbaton.admin.config.errors import ConfigProblem, IncludedLine, KeyPath
from pgbaton.admin.config.scalars import BOOLEANS
from pgbaton.admin.config.tree import Items, Node, Null, Table, TableEntry, Text, kind_of


def from_file(node: Node, file: str) -> Node:
    """The same tree, with lines that know their file."""
    line = IncludedLine(node.line, file)
    match node:
        case Table():
            entries = {
                name: TableEntry(IncludedLine(entry.line, file), from_file(entry.value, file))
                for name, entry in node.entries.items()
            }
            return Table(line, entries)
        case Items():
            return Items(line, [from_file(item, file) for item in node.items])
    return replace(node, line=line)


def merged(earlier: Table, later: Table, key: KeyPath = ()) -> Table:
    """Maps merge deeply, lists are joined, and the later of two single values wins."""
    entries = dict(earlier.entries)
    for name, entry in later.entries.items():
        old = entries.get(name)
        entries[name] = entry if old is None else _merged_entry(old, entry, (*key, name))
    return Table(earlier.line, entries)


def _merged_entry(earlier: TableEntry, later: TableEntry, key: KeyPath) -> TableEntry:
    match earlier.value, later.value:
        case Null(), _:
            return later
        case _, Null():
            return earlier
        case Table() as old, Table() as new:
            return TableEntry(earlier.line, merged(old, new, key))
        case Items() as first, Items() as second:
            return TableEntry(earlier.line, Items(first.line, first.items + second.items))
        case Text() as before, Text() as after if "${" in before.text or "${" in after.text:
            return later  # A reference has no type until it is resolved.
    was, now = _type_of(earlier.value), _type_of(later.value)
    if was != now:
        file = earlier.line.file if isinstance(earlier.line, IncludedLine) else "the main file"
        problem = f"found {now}, but line {earlier.line} of {file} has {was}; write both alike"
        raise ConfigProblem(problem, later.line, key)
    return later


def _type_of(node: Node) -> str:
    if not isinstance(node, Text):
        return kind_of(node)
    if not node.quoted and node.text.lower() in BOOLEANS:
        return "true or false"
    return "a number" if not node.quoted and re.fullmatch("[+-]?[0-9_]+", node.text) else "text"
