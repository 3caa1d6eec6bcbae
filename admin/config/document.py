"""A config of any format, between reading it and loading the files that it names."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.config.errors import ConfigError, ConfigProblem, KeyPath


class Document(NamedTuple):
    as_written: Settings
    folder: Path  # Where relative paths start.
    line_of: Callable[[KeyPath], int]
    blame: Callable[[ConfigProblem], ConfigError]
    references: dict[KeyPath, str]
