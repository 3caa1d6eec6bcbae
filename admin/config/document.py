"""A config of any format, between reading it and loading the files that it names."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.config.checks import conflicts_in
from pgbaton.admin.config.errors import ConfigError, ConfigProblem, KeyPath
from pgbaton.admin.config.external_auth_keys import external_auth_conflicts
from pgbaton.admin.loader.login_files import with_login_files


class Document(NamedTuple):
    as_written: Settings
    folder: Path  # Where relative paths start.
    line_of: Callable[[KeyPath], int]
    blame: Callable[[ConfigProblem], ConfigError]
    references: dict[KeyPath, str]

    def load(self) -> Settings:
        """Raises ConfigError for the first mistake."""
        try:
            for key, problem in conflicts_in(self.as_written):
                raise ConfigProblem(problem, self.line_of(key), key)
            settings = with_login_files(self.as_written, self.folder, self.line_of)
            for key, problem in external_auth_conflicts(settings):
                raise ConfigProblem(problem, self.line_of(key), key)
            return settings
        except ConfigProblem as error:
            raise self.blame(error) from None
