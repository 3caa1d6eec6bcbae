"""Explains a key that its section does not have."""

import re
from collections.abc import Iterator

from msgspec import inspect

from pgbaton.admin.config.errors import ConfigProblem, KeyPath, near_miss
from pgbaton.admin.config.tree import Null, TableEntry


def keys_of(section: inspect.StructType) -> list[inspect.Field]:
    """The fields that a file can set."""
    return [field for field in section.fields if field.name != "origin"]


def sections_of(wanted: inspect.Type, name: str = "") -> Iterator[tuple[str, inspect.StructType]]:
    """Each struct inside a type, with the name the manual gives its section."""
    match wanted:
        case inspect.StructType():
            yield name, wanted
            for field in keys_of(wanted):
                yield from sections_of(field.type, f"{name}.{field.encode_name}".lstrip("."))
        case inspect.Metadata():
            yield from sections_of(wanted.type, name)
        case inspect.UnionType():
            for member in wanted.types:
                yield from sections_of(member, name)
        case inspect.DictType():
            yield from sections_of(wanted.value_type, f"{name}.<name>")
        case inspect.VarTupleType() | inspect.ListType():
            yield from sections_of(wanted.item_type, f"{name}[]")


def unknown_key(
    name: str, entry: TableEntry, parent: KeyPath, section: inspect.StructType, root: inspect.Type
) -> ConfigProblem:
    sections = dict(sections_of(root))
    homes = [label or "the top level" for label, other in sections.items() if name in _keys(other)]
    suggestion = near_miss(name, _keys(section))
    if homes:
        problem = f"unknown key here; it belongs in {' or '.join(homes)} (check the indentation)"
    elif not re.fullmatch(r"[\w -]{1,64}", name) or isinstance(entry.value, Null):
        # `{password:abc}` and `{password: ab,c}` both make a key out of a secret.
        problem = "unknown key; put a space after each colon and quote values that hold commas"
        hint = f', or did you mean "{suggestion}"?' if suggestion else ""
        return ConfigProblem(problem + hint, entry.line, parent)
    elif suggestion:
        problem = f'unknown key; did you mean "{suggestion}"?'
    else:
        problem = f"unknown key; expected one of {', '.join(_keys(section))}"
    return ConfigProblem(problem, entry.line, (*parent, name))


def _keys(section: inspect.StructType) -> list[str]:
    return [field.encode_name for field in keys_of(section)]
