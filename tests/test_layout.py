"""The deciding code touches nothing outside itself, and the product needs no test code."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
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


def imported_names(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def forbidden_imports(source, package):
    does_io = within(package, "pgbaton.actors.runtime") or within(package, "pgbaton.admin")
    banned = ("tests", *(() if does_io else OUTSIDE_WORLD))
    return [
        name
        for name in imported_names(source, package)
        if name not in HARMLESS and any(within(name, module) for module in banned)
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
        ("pgbaton.protocol.auth", "from os import urandom"),
        ("pgbaton.actors", "def now():\n import time"),
        ("pgbaton.actors", "from random import random"),
        ("pgbaton.actors.runtime", "from tests.support import pooler"),
    ],
)
def test_a_forbidden_import_is_noticed(package, source):
    assert forbidden_imports(source, package)
