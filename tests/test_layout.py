"""Imports run one way, and the deciding code touches nothing outside itself."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# Each layer may import those before it.
LAYERS = ("pgbaton.protocol", "pgbaton.actors", "pgbaton.actors.runtime", "pgbaton.admin")
PURE_LAYERS = LAYERS[:2]
OUTSIDE_WORLD = (
    *("asyncio", "select", "selectors", "socket", "ssl", "thespian", "uvloop"),
    *("concurrent", "multiprocessing", "os", "pathlib", "signal", "subprocess", "threading"),
    *("datetime", "time"),
    *("random", "secrets", "uuid"),
)
# A generator made from a seed is as repeatable as its input.
HARMLESS = ("random.Random",)


def within(name, package):
    return f"{name}.".startswith(f"{package}.")


def layer_of(name):
    return max((rank for rank, layer in enumerate(LAYERS) if within(name, layer)), default=-1)


def imported_names(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def forbidden_imports(source, package):
    rank = layer_of(package)
    banned = ("tests", *(OUTSIDE_WORLD if LAYERS[rank] in PURE_LAYERS else ()))
    return [
        name
        for name in imported_names(source, package)
        if layer_of(name) > rank
        or (name not in HARMLESS and any(within(name, module) for module in banned))
    ]


@pytest.mark.parametrize("folder", ["protocol", "actors", "admin"])
def test_modules_import_only_what_their_layer_may(folder):
    found = {
        str(path): forbidden_imports(
            path.read_text(), ".".join(("pgbaton", *path.relative_to(ROOT).parent.parts))
        )
        for path in (ROOT / folder).rglob("*.py")
    }
    assert found
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("package", "source"),
    [
        ("pgbaton.protocol", "from pgbaton.actors.topology.settings import Settings"),
        ("pgbaton.protocol.auth", "from os import urandom"),
        ("pgbaton.actors", "from . import runtime"),
        ("pgbaton.actors", "def now():\n import time"),
        ("pgbaton.actors", "from random import random"),
        ("pgbaton.actors.runtime", "import pgbaton.admin.cli.commands"),
    ],
)
def test_a_forbidden_import_is_noticed(package, source):
    assert forbidden_imports(source, package)
