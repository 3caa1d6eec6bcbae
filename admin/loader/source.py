"""Reads a config file of any format into the settings structs."""

from pathlib import Path

from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.compat.pgbouncer.config.changes import with_fixed_keys_of, with_setting
from pgbaton.admin.compat.pgbouncer.config.keys import WITH_DEFAULT
from pgbaton.admin.compat.pgbouncer.config.syntax import Ini, is_ini, parse_ini
from pgbaton.admin.compat.pgbouncer.config.translate import translate
from pgbaton.admin.config.checks import warnings_for
from pgbaton.admin.config.document import Document
from pgbaton.admin.config.errors import ConfigError, ConfigProblem
from pgbaton.admin.config.text import read_text
from pgbaton.admin.loader.native import read_native

__all__ = ["ConfigError", "ConfigSource", "load_settings", "warnings_for"]


def load_settings(path: str | Path) -> Settings:
    """The settings in a YAML, TOML or ini file. Raises ConfigError for the first mistake."""
    return ConfigSource(path).read()


def read_document(path: str) -> tuple[Document, Ini | None]:
    """With the ini's own lines, if it is one."""
    try:
        if is_ini(Path(path), text := read_text(Path(path))):
            ini = parse_ini(text, path, WITH_DEFAULT)
            return translate(ini), ini
        return read_native(path, text), None
    except ConfigProblem as problem:
        raise ConfigError(path, problem) from None


class ConfigSource:
    """A config file, and what the console's SET has changed since it was read.

    A call that raises ConfigError changes nothing.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = str(path)
        self._ini: Ini | None = None

    def read(self) -> Settings:
        """From the second call on, an ini's keys that need a restart keep their first values."""
        document, ini = read_document(self.path)
        if ini and self._ini and (kept := with_fixed_keys_of(self._ini, ini)) is not ini:
            document.load()  # A mistake in the new values would stop the next start.
            document, ini = translate(kept), kept
        return self._adopt(document, ini)

    def set(self, key: str, value: str) -> Settings:
        """Changes one key of `[pgbouncer]` until the next `read`."""
        if (ini := self._ini or read_document(self.path)[1]) is None:
            raise ConfigError(self.path, ConfigProblem("SET works only with a pgbouncer.ini"))
        ini = with_setting(ini, key, value)
        return self._adopt(translate(ini), ini)

    def _adopt(self, document: Document, ini: Ini | None) -> Settings:
        settings = document.load()
        self._ini = ini
        self.path = settings.origin.ini_settings.get("conffile") or self.path
        return settings
