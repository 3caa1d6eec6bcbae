"""Command lines with no subcommand, as PgBouncer and pg_doorman take them."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

_DOORMAN_CONFIG = "pg_doorman.toml"
_GENERAL_OPTIONS = ("-h", "--help", "-V", "--version")


@dataclass(frozen=True, kw_only=True)
class CliStyle:
    """What scripts expect of one program. All of them have the options of `run`."""

    usage_status: int = 2
    config_status: int = os.EX_CONFIG
    config_prefix: str = "pgbaton: "
    defaults: Mapping[str, str] = field(default_factory=dict)  # By parameter of `run`.
    variables: Mapping[str, str] = field(default_factory=dict)  # Likewise.

    def defaults_here(self) -> dict[str, str]:
        found = {name: os.environ.get(variable) for name, variable in self.variables.items()}
        return {**self.defaults, **{name: text for name, text in found.items() if text}}


NATIVE = CliStyle()
PGBOUNCER = CliStyle(usage_status=1, config_status=1)
DOORMAN = CliStyle(
    config_prefix="Config parse error: ",
    defaults={"config": _DOORMAN_CONFIG},
    variables={"config": "CONFIG_FILE", "daemon": "DAEMON", "inherit_fd": "INHERIT_FD"},
)


def style_of(program: str, arguments: list[str], commands: Collection[str]) -> CliStyle:
    """Unless it is NATIVE, the arguments are those of `run`."""
    first = arguments[0] if arguments else None
    if first in commands:
        return NATIVE
    if program == "pgbouncer":
        return PGBOUNCER
    if program == "pg_doorman":
        return DOORMAN
    if first is None:
        return DOORMAN if os.path.exists(DOORMAN.defaults_here()["config"]) else NATIVE
    is_mistyped_command = first.isalpha() and not os.path.exists(first)
    if first in _GENERAL_OPTIONS or is_mistyped_command:
        return NATIVE
    is_ini = any(Path(argument).suffix.lower() == ".ini" for argument in arguments)
    return PGBOUNCER if is_ini else DOORMAN
