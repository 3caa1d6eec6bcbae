"""Writes a config with comments, as YAML or TOML."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import yaml

from pgbaton.admin.config.references import escape_references


class Setting(NamedTuple):
    name: str
    value: object
    commented: bool = False


class Block(NamedTuple):
    """One map. Blocks come in file order, each after the one that holds it."""

    path: tuple[str, ...]
    lines: Iterable[Setting | str] = ()  # Text is a comment.
    is_item: bool = False  # Of the list at `path`.


def as_yaml(blocks: Iterable[Block]) -> Iterator[str]:
    previous: tuple[str, ...] = ()
    for path, lines, is_item in blocks:
        indent = "  " * len(path)
        if path != previous:
            yield indent[2:] + (_yaml_text(path[-1]) if len(path) == 2 else path[-1]) + ":"
        previous = path
        marker = "- " * is_item
        for line in lines:
            if isinstance(line, str):
                yield f"{indent}# {line}"
                continue
            value = line.value
            text = _yaml_text(escape_references(value)) if isinstance(value, str) else _json(value)
            yield f"{indent}{marker}{'# ' * line.commented}{line.name}: {text}"
            marker = "  " * is_item


def as_toml(blocks: Iterable[Block]) -> Iterator[str]:
    for path, lines, is_item in blocks:
        if path:
            name = ".".join(each if re.fullmatch("[a-z_]+", each) else _json(each) for each in path)
            yield from ("", f"[[{name}]]" if is_item else f"[{name}]")
        for line in lines:
            if isinstance(line, str):
                yield f"# {line}"
            elif line.value is None:
                yield f"# {line.name} is unset or inherited."
            else:
                value = escape_references(line.value) if isinstance(line.value, str) else line.value
                yield f"{'# ' * line.commented}{line.name} = {_json(value)}"


def _yaml_text(text: str) -> str:
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=1 << 20).rstrip("\n")


def _json(value: object) -> str:
    """Valid TOML too. No TOML writer keeps comments and escapes all that our reader refuses."""
    text = json.dumps(value, ensure_ascii=False)
    return re.sub("[\x7f-\x9f\ufffe\uffff]", lambda match: f"\\u{ord(match[0]):04x}", text)
