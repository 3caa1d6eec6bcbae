"""Reads a config file of any format into the settings structs."""

import pickle
from pathlib import Path

from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.compat.pgbouncer.config.changes import with_fixed_keys_of, with_setting
from pgbaton.admin.compat.pgbouncer.config.key_names import ini_warning
from pgbaton.admin.compat.pgbouncer.config.keys import WITH_DEFAULT
from pgbaton.admin.compat.pgbouncer.config.syntax import Ini, is_ini, parse_ini
from pgbaton.admin.compat.pgbouncer.config.translate import translate
from pgbaton.admin.compat.profiles import profile_of
from pgbaton.admin.config.checks import concerns_in, conflicts_in
from pgbaton.admin.config.document import Document
from pgbaton.admin.config.errors import ConfigError, ConfigProblem, format_key
from pgbaton.admin.config.external_auth_keys import external_auth_conflicts
from pgbaton.admin.config.text import read_text
from pgbaton.admin.loader.login_files import with_login_files
from pgbaton.admin.loader.native import read_native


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


def load_document(document: Document) -> Settings:
    """Checks it, and reads the files that it names. Raises ConfigError for the first mistake."""
    written, line_of = document.as_written, document.line_of
    try:
        for key, problem in conflicts_in(written, profile_of(written.general).console.names):
            raise ConfigProblem(problem, line_of(key), key)
        settings = with_login_files(written, document.folder, line_of)
        for key, problem in external_auth_conflicts(settings):
            raise ConfigProblem(problem, line_of(key), key)
        return settings
    except ConfigProblem as error:
        raise document.blame(error) from None


def warnings_for(settings: Settings) -> list[str]:
    """What is allowed but probably not meant, with the keys named as the file names them."""
    if settings.origin.ini_settings:
        return [ini_warning(key, concern) for key, concern in concerns_in(settings)]
    return [f"{format_key(key)}: {concern}" for key, concern in concerns_in(settings)]


class ConfigSource:
    """A config file, and what the console's SET has changed since it was read.

    A call that raises ConfigError changes nothing.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = str(path)
        # As bytes, which cost nothing to send to the process that reads a large file.
        self._packed_ini = pickle.dumps(None)

    def _ini(self) -> Ini | None:
        ini: Ini | None = pickle.loads(self._packed_ini)
        return ini

    def read(self) -> Settings:
        """From the second call on, an ini's keys that need a restart keep their first values."""
        document, ini = read_document(self.path)
        if ini and (last := self._ini()) and (kept := with_fixed_keys_of(last, ini)) is not ini:
            load_document(document)  # A mistake in the new values would stop the next start.
            document, ini = translate(kept), kept
        return self._adopt(document, ini)

    def set(self, key: str, value: str) -> Settings:
        """Changes one key of `[pgbouncer]` until the next `read`."""
        if (ini := self._ini() or read_document(self.path)[1]) is None:
            raise ConfigError(self.path, ConfigProblem("SET works only with a pgbouncer.ini"))
        ini = with_setting(ini, key, value)
        return self._adopt(translate(ini), ini)

    def _adopt(self, document: Document, ini: Ini | None) -> Settings:
        settings = load_document(document)
        self._packed_ini = pickle.dumps(ini)
        self.path = settings.origin.ini_settings.get("conffile") or self.path
        return settings
