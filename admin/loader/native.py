"""Reads a YAML or TOML config, with the files that it includes."""

import os
import re
from contextlib import suppress
from functools import partial
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors.topology.settings import Origin, Settings
from pgbaton.admin.compat.pg_doorman.adapter import adapt
from pgbaton.admin.config.binder import Binder
from pgbaton.admin.config.document import Document
from pgbaton.admin.config.errors import ConfigError, ConfigProblem, IncludedLine, KeyPath
from pgbaton.admin.config.includes import from_file, merged
from pgbaton.admin.config.text import read_text
from pgbaton.admin.config.toml_reader import parse_toml
from pgbaton.admin.config.tree import Node, Null, Table, kind_of
from pgbaton.admin.config.yaml_reader import parse_yaml

# No config in YAML starts with a list, or with a key that holds an equals sign.
_STARTS_AS_TOML = re.compile(r"""(?:\s|#[^\n]*+)*+(?:\[|[\w."' \t-]+=)""")


class _Include(Struct):
    files: tuple[str, ...] = ()


class _Includer(Struct):
    include: _Include | None = None


def read_native(file_name: str, text: str) -> Document:
    """Raises ConfigProblem."""
    path = Path(file_name)
    root, is_toml = _parse(path, text)
    root, include = _without_include(root)
    notes = []
    includer = Binder(_Includer, path.parent)
    listed = includer.bind_document(include).include or _Include()
    for index, file in enumerate(listed.files):
        key = ("include", "files", index)
        tree, nested = _without_include(_included(file, includer.line_of(key), key))
        if nested.entries:
            notes.append(f"include in {file} has no effect: only the main file's is followed")
        root = merged(root, tree)
    # pg_doorman cannot start without `general`, so a file that lacks it was never its own.
    root, ignored = adapt(root, doorman_defaults=is_toml and "general" in root.entries)
    binder = Binder(Settings, path.parent)
    settings = binder.bind_document(root)
    settings = replace(settings, origin=Origin(notes=(*notes, *ignored)))
    references = {
        ("web", *key[1:]) if key[0] == "prometheus" else key: text
        for key, text in binder.references.items()
    }
    blame = partial(ConfigError, file_name)
    return Document(settings, path.parent, binder.line_of, blame, references)


def _parse(path: Path, text: str) -> tuple[Table, bool]:
    """The tree, and whether it was TOML. YAML is YAML under any name."""
    ending = path.suffix.lower()
    if ending not in (".yaml", ".yml") and _STARTS_AS_TOML.match(text):
        return _as_table(parse_toml(text)), True
    if ending != ".toml":
        return _as_table(parse_yaml(text)), False
    with suppress(ConfigProblem):
        return _as_table(parse_yaml(text)), False
    return _as_table(parse_toml(text)), True


def _as_table(root: Node) -> Table:
    if isinstance(root, Null):
        return Table(root.line, {})
    if not isinstance(root, Table):
        raise ConfigProblem(f"expected a map of `key: value`, found {kind_of(root)}", root.line)
    return root


def _without_include(root: Table) -> tuple[Table, Table]:
    rest = dict(root.entries)
    include = {"include": rest.pop("include")} if "include" in rest else {}
    return Table(root.line, rest), Table(root.line, include)


def _included(file: str, line: int, key: KeyPath) -> Table:
    # Opening a pipe could hang a reload.
    if not os.path.isfile(file):
        problem = f"{os.path.abspath(file)} is not a regular file that exists"
        raise ConfigProblem(f"{problem}; paths start at the working directory", line, key)
    try:
        return _as_table(from_file(_parse(Path(file), read_text(Path(file)))[0], file))
    except ConfigProblem as error:
        if error.line is None:
            raise ConfigProblem(f"{file}: {error.problem}", line, key) from None
        raise ConfigProblem(error.problem, IncludedLine(error.line, file), error.key) from None
