"""Applies `--set KEY=VALUE` to recorded settings, through the binder that reads config files."""

import re
from collections.abc import Sequence
from typing import Any

from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.config.binder import Binder
from pgbaton.admin.config.checks import conflicts_in
from pgbaton.admin.config.errors import ConfigError, ConfigProblem, near_miss
from pgbaton.admin.config.references import escape_references
from pgbaton.admin.config.tree import Items, Node, Null, Table, TableEntry, Text


class _Absent(ConfigProblem):
    """No such pool or user."""


def settings_with(
    recorded: dict[str, Any], assignments: Sequence[str], *, reloaded: bool = False
) -> Settings:
    """Raises ConfigError for the first mistake. A reload may have removed a pool or user."""
    source = "the trace's settings"
    try:
        tree = _tree({name: each for name, each in recorded.items() if name != "origin"})
        # Without their secrets the recorded settings may break rules that the real ones kept.
        known = set(conflicts_in(Binder(Settings).bind_document(tree)))
        source = "--set"
        for assignment in assignments:
            key, equals, value = assignment.partition("=")
            if not (key and equals):
                raise ConfigProblem("expected KEY=VALUE, such as general.query_wait_timeout=2s")
            node = Null(0) if value in ("", "null") else Text(0, value)
            try:
                _assign(tree, re.sub(r"\[(\d+)\]", r".\1", key), node, ())
            except _Absent:
                if not reloaded:
                    raise
        settings = Binder(Settings).bind_document(tree)
        for path, problem in conflicts_in(settings):
            if (path, problem) not in known:
                raise ConfigProblem(problem, None, path)
    except ConfigProblem as error:
        raise ConfigError(source, ConfigProblem(error.problem, None, error.key)) from None
    return settings


def _tree(value: object) -> Node:
    if isinstance(value, dict):
        if "pool_size" in value and "username" in value:
            value = {**value, "password": value.get("password") or "unrecorded"}
        return Table(0, {name: TableEntry(0, _tree(each)) for name, each in value.items()})
    if isinstance(value, list | tuple):
        return Items(0, [_tree(each) for each in value])
    if isinstance(value, bool):
        return Text(0, str(value).lower())
    return Null(0) if value is None else Text(0, escape_references(str(value)))


def _assign(node: Node, key: str, value: Node, path: tuple[str, ...]) -> None:
    if isinstance(node, Items):
        named = {_username(item): item for item in node.items}
        numbered = {str(index): item for index, item in enumerate(node.items)}
        _descend(numbered | named, list(named), key, value, path)
    elif not isinstance(node, Table):
        raise ConfigProblem("this key has no keys inside it", None, path)
    elif path == ("pools",):
        pools = {name: entry.value for name, entry in node.entries.items()}
        _descend(pools, list(pools), key, value, path)
    else:
        name, dot, rest = key.partition(".")
        if not dot:
            node.entries[name] = TableEntry(0, value)
            return
        if name not in node.entries or isinstance(node.entries[name].value, Null):
            node.entries[name] = TableEntry(0, Table(0, {}))  # The binder judges the name.
        _assign(node.entries[name].value, rest, value, (*path, name))


def _descend(
    members: dict[str, Node], names: list[str], key: str, value: Node, path: tuple[str, ...]
) -> None:
    """Names of pools and users may contain dots, so the longest that fits wins."""
    for name in sorted(members, key=len, reverse=True):
        if key.startswith(f"{name}."):
            return _assign(members[name], key[len(name) + 1 :], value, (*path, name))
    if key in members:
        raise ConfigProblem("expected one of its keys after this name", None, (*path, key))
    name = key.partition(".")[0]
    suggestion = near_miss(name, names)
    hint = f'did you mean "{suggestion}"?' if suggestion else f"it has {', '.join(names)}"
    raise _Absent(f'the trace has no "{name}" here; {hint}', None, path)


def _username(item: Node) -> str:
    entry = item.entries.get("username") if isinstance(item, Table) else None
    return entry.value.text if entry and isinstance(entry.value, Text) else ""
