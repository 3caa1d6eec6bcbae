"""`pgbaton convert`: any config as native YAML, with comments on what differs."""

import os
from collections.abc import Iterator

import msgspec
import yaml
from msgspec import Struct, inspect

from pgbaton.admin.compat.pgbouncer.config.translate import differences_in
from pgbaton.admin.config.document import Document
from pgbaton.admin.config.errors import KeyPath
from pgbaton.admin.config.references import escape_references
from pgbaton.admin.loader.source import load_document, read_document, warnings_for

_UNITS = {
    "duration": {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1},
    "size": {"GB": 1 << 30, "MB": 1 << 20, "KB": 1 << 10, "B": 1},
}


def converted(path: str) -> list[str]:
    """The lines of the file. Raises ConfigError if the config would not load."""
    document, ini = read_document(path)
    loaded = load_document(document)
    remarks = [*loaded.origin.notes, *warnings_for(loaded)]
    remarks += differences_in(ini) if ini else []
    folder = os.path.abspath(document.folder)
    remarks.append(f"Keep this file in {folder} if it names other files by relative paths.")
    comments = [f"Converted from {path}. Keys at their defaults are left out.", "", *remarks]
    text = yaml.dump(
        _plain(document, document.as_written, ()),
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        width=1 << 30,
    )
    return [*map(_comment, comments), "", *text.removesuffix("\n").split("\n")]


def _comment(text: str) -> str:
    shown = (each if each.isprintable() else ascii(each)[1:-1] for each in text)
    return f"# {''.join(shown)}".rstrip()


def _plain(document: Document, value: object, key: KeyPath, unit: str | None = None) -> object:
    """What came from a variable or a file stays a reference, as it may be a secret."""
    if key in document.references:
        return document.references[key]
    match value:
        case Struct():
            return dict(_fields(document, value, key))
        case dict():
            return {name: _plain(document, each, (*key, str(name))) for name, each in value.items()}
        case tuple():
            return [_plain(document, each, (*key, index)) for index, each in enumerate(value)]
        case str():
            return escape_references(value)
        case int() if value and unit in _UNITS:
            fitting = ((name, size) for name, size in _UNITS[unit].items() if value % size == 0)
            name, size = next(fitting)
            return f"{value // size}{name}"
    return value


def _fields(document: Document, section: Struct, key: KeyPath) -> Iterator[tuple[str, object]]:
    for field in msgspec.structs.fields(section):
        inner = (*key, field.encode_name)
        if inner == ("origin",):
            continue
        value = getattr(section, field.name)
        make = field.default_factory
        default = field.default if make is msgspec.NODEFAULT else make()
        if value != default or any(each[: len(inner)] == inner for each in document.references):
            unit = _unit_of(inspect.type_info(field.type))
            yield field.encode_name, _plain(document, value, inner, unit)


def _unit_of(wanted: inspect.Type) -> str | None:
    match wanted:
        case inspect.Metadata(extra=extra):
            return (extra or {}).get("unit")
        case inspect.UnionType():
            return next(filter(None, map(_unit_of, wanted.types)), None)
    return None


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        # Only double quotes escape the characters that the reader refuses.
        style = None if text.isprintable() else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)
