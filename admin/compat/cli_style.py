"""What differs between the command lines of the programs that we stand in for."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class CliStyle:
    """What scripts expect of one program. All of them have the options of `run`."""

    program: str
    version_lines: tuple[str, ...] = ()  # Ahead of our own.
    usage_status: int = 2
    config_status: int = os.EX_CONFIG
    config_prefix: str = "pgbaton: "
    defaults: Mapping[str, str] = field(default_factory=dict)  # By parameter of `run`.
    variables: Mapping[str, str] = field(default_factory=dict)  # Likewise.

    def defaults_here(self) -> dict[str, str]:
        found = {name: os.environ.get(variable) for name, variable in self.variables.items()}
        return {**self.defaults, **{name: text for name, text in found.items() if text}}
