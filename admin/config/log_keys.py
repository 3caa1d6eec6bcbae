"""Rules for the keys that shape the log."""

import os
import re

from pgbaton.actors.topology.settings import General
from pgbaton.admin.config.errors import Findings
from pgbaton.admin.logs.filters import parse_filter
from pgbaton.admin.logs.syslog import FACILITIES

_MAX_SOCKET_PATH_BYTES = 107


def log_conflicts(general: General) -> Findings:
    if general.log_level is not None:
        try:
            parse_filter(general.log_level)
        except ValueError as error:
            yield ("general", "log_level"), str(error)
    if general.log_file is not None and (not general.log_file or "\0" in general.log_file):
        yield ("general", "log_file"), "expected the path of a file"
    name = general.syslog_prog_name
    if name is not None and not re.fullmatch(r"[\w.@/+-]{1,48}", name, re.ASCII):
        yield ("general", "syslog_prog_name"), "expected 1 to 48 letters, digits or any of ._@/+-"
    if general.syslog_facility not in FACILITIES:
        yield ("general", "syslog_facility"), f"expected one of {', '.join(FACILITIES)}"
    path = os.fsencode(general.syslog_socket)
    if not 0 < len(path) <= _MAX_SOCKET_PATH_BYTES or b"\0" in path:
        yield (
            ("general", "syslog_socket"),
            f"expected a path of 1 to {_MAX_SOCKET_PATH_BYTES} bytes",
        )
