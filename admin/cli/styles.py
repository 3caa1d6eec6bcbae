"""Command lines with no subcommand, as PgBouncer and pg_doorman take them."""

import os
from collections.abc import Collection
from pathlib import Path

from pgbaton.admin.compat.cli_style import CliStyle
from pgbaton.admin.compat.pg_doorman.cli import DOORMAN
from pgbaton.admin.compat.pgbouncer.cli import PGBOUNCER

_GENERAL_OPTIONS = ("-h", "--help", "-V", "--version")


NATIVE = CliStyle(program="pgbaton")
BY_PROGRAM = {style.program: style for style in (PGBOUNCER, DOORMAN)}


def style_of(program: str, arguments: list[str], commands: Collection[str]) -> CliStyle:
    """Unless it is NATIVE, the arguments are those of `run`."""
    first = arguments[0] if arguments else None
    if first in commands:
        return NATIVE
    if program in BY_PROGRAM:
        return BY_PROGRAM[program]
    if first is None:
        return DOORMAN if os.path.exists(DOORMAN.defaults_here()["config"]) else NATIVE
    is_mistyped_command = first.isalpha() and not os.path.exists(first)
    if first in _GENERAL_OPTIONS or is_mistyped_command:
        return NATIVE
    is_ini = any(Path(argument).suffix.lower() == ".ini" for argument in arguments)
    return PGBOUNCER if is_ini else DOORMAN
