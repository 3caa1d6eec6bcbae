"""Reads a config file into the settings structs."""

from pathlib import Path

from pgbaton.actors.settings import Settings
from pgbaton.admin.config.checks import conflicts_in, warnings_for
from pgbaton.admin.config.errors import ConfigError, Mistake
from pgbaton.admin.config.login_files import with_login_files
from pgbaton.admin.config.native import read_native

__all__ = ["ConfigError", "load_settings", "warnings_for"]


def load_settings(path: str | Path) -> Settings:
    """The settings in a YAML or TOML file. Raises ConfigError for the first mistake."""
    try:
        settings, line_of = read_native(Path(path))
        for key, problem in conflicts_in(settings):
            raise Mistake(problem, line_of(key), key)
        settings = with_login_files(settings, Path(path).parent, line_of)
    except Mistake as mistake:
        raise ConfigError(str(path), mistake) from None
    return settings
