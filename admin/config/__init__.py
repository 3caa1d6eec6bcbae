"""Reads a config file into the settings structs."""

from pathlib import Path

from pgbaton.actors.settings import Settings
from pgbaton.admin.config.binder import Binder
from pgbaton.admin.config.checks import conflicts_in, warnings_for
from pgbaton.admin.config.errors import ConfigError, Mistake
from pgbaton.admin.config.login_files import with_login_files
from pgbaton.admin.config.text import read_text
from pgbaton.admin.config.yaml_reader import parse_yaml

__all__ = ["ConfigError", "load_settings", "warnings_for"]


def load_settings(path: str | Path) -> Settings:
    """The settings in a YAML file. Raises ConfigError for the first mistake."""
    binder = Binder(Settings, Path(path).parent)
    try:
        settings = binder.bind_document(parse_yaml(read_text(Path(path))))
        for key, problem in conflicts_in(settings):
            raise Mistake(problem, binder.line_of(key), key)
        settings = with_login_files(settings, Path(path).parent, binder.line_of)
    except Mistake as mistake:
        raise ConfigError(str(path), mistake) from None
    return settings
