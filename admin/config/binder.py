"""Builds structs from a parsed tree, guided only by their types."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

from msgspec import Struct, inspect

from pgbaton.admin.config.errors import ConfigProblem, KeyPath
from pgbaton.admin.config.references import resolve_references
from pgbaton.admin.config.scalars import Unexpected, describe_scalar, read_scalar
from pgbaton.admin.config.tree import Items, Node, Null, Table, Text, kind_of
from pgbaton.admin.config.unknown_keys import keys_of, unknown_key

_S = TypeVar("_S", bound=Struct)
_Extra = Mapping[str, Any]
_MAPS = (inspect.StructType, inspect.DictType)
_LISTS = (inspect.VarTupleType, inspect.ListType)
# Anything longer may have swallowed a badly indented password line, so it is not repeated.
_QUOTABLE = re.compile(r"[\w.,+-]{0,24}( [A-Za-z]{1,8})?")


class Binder(Generic[_S]):
    def __init__(self, struct: type[_S], folder: Path = Path()) -> None:
        self._folder = folder  # Where relative file references start.
        self._root_type = inspect.type_info(struct)
        self._lines: dict[KeyPath, int] = {}
        self.references: dict[KeyPath, str] = {}  # The values that hold one, as written.

    def bind_document(self, root: Node) -> _S:
        if isinstance(root, Null):
            root = Table(root.line, {})
        return cast(_S, self._bind(root, self._root_type, (), root.line, {}))

    def line_of(self, key: KeyPath) -> int:
        """Where a key was set or, if it was left out, where its section starts."""
        while key not in self._lines:
            key = key[:-1]
        return self._lines[key]

    def _bind(
        self, node: Node, wanted: inspect.Type, key: KeyPath, line: int, extra: _Extra
    ) -> object:
        self._lines[key] = line
        match wanted, node:
            case inspect.Metadata() as annotated, _:
                return self._bind(node, annotated.type, key, line, annotated.extra or extra)
            case inspect.UnionType() as union, _:
                return self._bind(node, _member_for(node, union), key, line, extra)
            case inspect.StructType() as struct, Table() as table:
                return self._bind_struct(table, struct, key)
            case inspect.DictType() as mapping, Table() as table:
                return self._bind_dict(table, mapping, key)
            case (inspect.VarTupleType() | inspect.ListType()) as sequence, _:
                values = [
                    self._bind(item, sequence.item_type, (*key, index), item.line, {})
                    for index, item in enumerate(_items_of(node, key, line))
                ]
                return values if isinstance(sequence, inspect.ListType) else tuple(values)
            case inspect.StructType() | inspect.DictType(), _:
                raise ConfigProblem(
                    f"expected a map of `key: value`, found {kind_of(node)}", line, key
                )
            case _, Text() as text:
                return self._bind_value(text.text, wanted, key, line, extra)
        expected = describe_scalar(wanted, extra.get("unit"))
        raise ConfigProblem(f"expected {expected}, found {kind_of(node)}", line, key)

    def _bind_value(
        self, text: str, wanted: inspect.Type, key: KeyPath, line: int, extra: _Extra
    ) -> object:
        if not extra.get("literal"):
            try:
                resolved = resolve_references(text, self._folder, bool(extra.get("secret")))
            except ConfigProblem as problem:
                raise ConfigProblem(problem.problem, line, key) from None
            if resolved != text:
                self.references[key] = text
                text, extra = resolved, {**extra, "secret": True}
        return _bind_text(text, wanted, key, line, extra)

    def _bind_struct(self, table: Table, wanted: inspect.StructType, key: KeyPath) -> object:
        fields = {field.encode_name: field for field in keys_of(wanted)}
        values = {}
        for name, entry in table.entries.items():
            if name not in fields:
                raise unknown_key(name, entry, key, wanted, self._root_type)
            if not isinstance(entry.value, Null):
                field = fields[name]
                values[field.name] = self._bind(
                    entry.value, field.type, (*key, name), entry.line, {}
                )
        for name, field in fields.items():
            if field.required and field.name not in values:
                line = table.entries[name].line if name in table.entries else self._lines[key]
                raise ConfigProblem("this key is required and has no value", line, (*key, name))
        try:
            return wanted.cls(**values)
        except ValueError as error:
            raise ConfigProblem(str(error), self._lines[key], key) from None

    def _bind_dict(self, table: Table, wanted: inspect.DictType, key: KeyPath) -> object:
        values = {}
        for name, entry in table.entries.items():
            if not isinstance(entry.value, Null):
                inner = (*key, name)
                label = self._bind(
                    Text(entry.line, name), wanted.key_type, inner, entry.line, {"literal": True}
                )
                values[label] = self._bind(entry.value, wanted.value_type, inner, entry.line, {})
        return values


def _member_for(node: Node, union: inspect.UnionType) -> inspect.Type:
    """The member of a union that has the node's shape, or else the first."""
    members = [member for member in union.types if not isinstance(member, inspect.NoneType)]
    word = node.text.strip().lower() if isinstance(node, Text) else None
    for member in members:
        if isinstance(member, inspect.LiteralType) and word in member.values:
            return member
    for member in members:
        bare = member.type if isinstance(member, inspect.Metadata) else member
        shape = Table if isinstance(bare, _MAPS) else Items if isinstance(bare, _LISTS) else Text
        if isinstance(node, shape):
            return member
    return members[0]


def _items_of(node: Node, key: KeyPath, line: int) -> list[Node]:
    if isinstance(node, Items):
        return node.items
    # TOML spells a list of tables this way, and files converted from it keep the form.
    if isinstance(node, Table) and all(re.fullmatch("[0-9]{1,9}", name) for name in node.entries):
        return [node.entries[name].value for name in sorted(node.entries, key=int)]
    raise ConfigProblem(
        f"expected a list (start each item with `- `), found {kind_of(node)}", line, key
    )


def _bind_text(text: str, wanted: inspect.Type, key: KeyPath, line: int, extra: _Extra) -> object:
    try:
        return read_scalar(text, wanted, extra.get("unit"))
    except Unexpected as error:
        problem = f"expected {error.expected}"
        if not extra.get("secret") and _QUOTABLE.fullmatch(text):
            problem += f', found "{text}"'
        if error.suggestion:
            problem += f'; did you mean "{error.suggestion}"?'
        raise ConfigProblem(problem, line, key) from None
