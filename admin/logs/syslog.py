"""Records as datagrams for the local syslog daemon."""

import logging
import socket
import time

from pgbaton.admin.logs.formats import JsonFormatter, escape_controls, traceback_of
from pgbaton.admin.logs.writer import BackgroundWriter

FACILITIES = {"user": 1, "daemon": 3, "auth": 4, "authpriv": 10} | {
    f"local{number}": 16 + number for number in range(8)
}
_SEVERITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}
_DEBUG_SEVERITY = 7
_MAX_DATAGRAM_BYTES = 8192  # What syslog daemons take by default.


class SyslogFormatter(logging.Formatter):
    def __init__(self, program: str, facility: str, as_json: bool) -> None:
        super().__init__()
        self._program = program
        self._facility = FACILITIES[facility]
        self._json = JsonFormatter() if as_json else None

    def format(self, record: logging.LogRecord) -> str:
        priority = self._facility * 8 + _SEVERITIES.get(record.levelno, _DEBUG_SEVERITY)
        moment = time.ctime(record.created)[4:19]  # In English, whatever the locale.
        if self._json is not None:
            text = self._json.format(record)
        else:
            text = escape_controls(f"{record.getMessage()}\n{traceback_of(record)}".rstrip("\n"))
        return f"<{priority}>{moment} {self._program}[{record.process}]: {text}"


class SyslogWriter(BackgroundWriter):
    """Addresses each datagram anew, so that it outlives a restart of the daemon."""

    def __init__(self) -> None:
        self.path = ""
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        super().__init__(self._socket.fileno())

    def _deliver(self, lines: list[bytes]) -> bool:
        try:
            for line in lines:
                self._socket.sendto(line[:-1][:_MAX_DATAGRAM_BYTES], self.path)
        except OSError:
            return False
        return True
