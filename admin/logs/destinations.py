"""Where records go: standard error, a file and syslog."""

import logging
import os
import sys
from pathlib import Path
from typing import NamedTuple

from pgbaton.actors.topology.settings import General
from pgbaton.admin.logs.formats import JsonFormatter, LineFormatter
from pgbaton.admin.logs.syslog import SyslogFormatter, SyslogWriter
from pgbaton.admin.logs.writer import BackgroundWriter

log = logging.getLogger("pgbaton")

# Besides ours, libraries whose complaints an operator should see in the same form.
_LOGGERS = ("pgbaton", "asyncio")
# Appending keeps the lines of several processes whole. A FIFO must not hold up the opening.
_FILE_FLAGS = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK | os.O_NOCTTY


class LogStyle(NamedTuple):
    lines: logging.Formatter = LineFormatter()  # Unless the log is JSON.
    syslog_replaces_stderr: bool = True


class LogError(Exception):
    pass


class Destinations:
    """Each writer has a thread, so it is made when first needed and then kept."""

    def __init__(self) -> None:
        self.as_json = False
        self.quiet = False
        self._stderr: BackgroundWriter | None = None
        self._file: BackgroundWriter | None = None
        self._syslog: SyslogWriter | None = None

    def start(self, as_json: bool, quiet: bool) -> None:
        self.as_json, self.quiet = as_json, quiet
        self._stderr = BackgroundWriter(sys.stderr.fileno() if sys.stderr else -1)
        self.follow(General(), LogStyle())

    def follow(self, general: General, style: LogStyle) -> None:
        if self._stderr is None:
            return  # Whoever embeds the pooler has its own handlers.
        if general.syslog_prog_name and not Path(general.syslog_socket).is_socket():
            log.warning("syslog_socket: nothing listens on %s yet", general.syslog_socket)
        try:
            self._reopen(general.log_file)
        finally:
            self._install(general, style)

    def _reopen(self, path: str | None) -> None:
        if path is None and self._file is None:
            return
        try:
            descriptor = os.open(path or os.devnull, _FILE_FLAGS, 0o640)
        except OSError as error:
            raise LogError(f"cannot open the log file {path}: {error.strerror}") from None
        if self._file is None:
            self._file = BackgroundWriter(descriptor)
        else:
            self._file.redirect(descriptor)

    def _install(self, general: General, style: LogStyle) -> None:
        silent = self.quiet or (general.syslog_prog_name and style.syslog_replaces_stderr)
        wanted = (None if silent else self._stderr, self._file if general.log_file else None)
        handlers: list[logging.Handler] = [writer for writer in wanted if writer is not None]
        for handler in handlers:
            handler.setFormatter(JsonFormatter() if self.as_json else style.lines)
        if general.syslog_prog_name:
            self._syslog = self._syslog or SyslogWriter()
            self._syslog.path = general.syslog_socket
            self._syslog.setFormatter(
                SyslogFormatter(general.syslog_prog_name, general.syslog_facility, self.as_json)
            )
            handlers.append(self._syslog)
        for name in _LOGGERS:
            logger = logging.getLogger(name)
            # With no handler at all, `logging` would fall back on standard error.
            logger.handlers = handlers or [logging.NullHandler()]
            logger.propagate = False
