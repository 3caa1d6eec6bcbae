"""Replaces `${VARIABLE}` and `${file:PATH}` in a value.

It runs after parsing and only once, so what is put in is never read as YAML or as a reference.
"""

import os
import re
from pathlib import Path

from pgbaton.admin.config.errors import ConfigProblem
from pgbaton.admin.config.text import read_text

_REFERENCE = re.compile(r"(\$?)(\$\{(?:([A-Za-z_][A-Za-z0-9_]*)|file:([^{}\n]+))\})")


def escape_references(text: str) -> str:
    """What to write in a config for a value of exactly `text`."""
    return _REFERENCE.sub(r"\1$\2", text)


def resolve_references(text: str, folder: Path, secret: bool) -> str:
    """Relative paths start at `folder`."""

    def replacement(match: re.Match[str]) -> str:
        escape, reference, variable, file = match.groups()
        if escape:
            return reference
        # Inside a longer password, what looks like a name may be a piece of the password.
        name = "named in this value" if secret and reference != text else variable or file
        return _variable(variable, name) if variable else _file(folder / file, name)

    return _REFERENCE.sub(replacement, text)


def _variable(variable: str, name: str) -> str:
    value = os.environb.get(variable.encode())  # As bytes, so that the locale has no say.
    if value is None:
        raise ConfigProblem(
            f"the environment variable {name} is not set; write $${{ for a literal ${{"
        )
    try:
        return value.decode()
    except UnicodeDecodeError:
        raise ConfigProblem(f"the environment variable {name} is not valid UTF-8") from None


def _file(path: Path, name: str) -> str:
    # Opening a pipe could hang a reload.
    if os.path.exists(path) and not os.path.isfile(path):
        raise ConfigProblem(f"the file {name} is not a regular file")
    try:
        text = read_text(path).rstrip("\n")
    except ConfigProblem as problem:
        raise ConfigProblem(f"the file {name}: {problem.problem}") from None
    except ValueError:
        raise ConfigProblem("expected a file name without a NUL character") from None
    if not text:
        raise ConfigProblem(f"the file {name} is empty")
    return text
