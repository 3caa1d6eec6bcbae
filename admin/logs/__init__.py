"""Logging, one line a record, without ever blocking the caller."""

import atexit
import logging

from pgbaton.actors.topology.settings import General
from pgbaton.admin.logs.destinations import Destinations, LogError
from pgbaton.admin.logs.filters import (
    follow_configured_filter,
    log_filter,
    set_log_filter,
    set_startup_filter,
)
from pgbaton.admin.logs.floods import FloodLimit
from pgbaton.admin.logs.formats import LineFormatter, escape_controls

__all__ = [
    "LineFormatter",
    "LogError",
    "configure_logging",
    "escape_controls",
    "follow_log_settings",
    "log_filter",
    "set_log_filter",
]

_FLOODABLE_LOGGERS = (
    "pgbaton.client",
    "pgbaton.pool",
    "pgbaton.server",
    "pgbaton.io",
    "pgbaton.web",
    "asyncio",
)
_destinations = Destinations()


def logs_as_json() -> bool:
    return _destinations.as_json


def logs_quietly() -> bool:
    return _destinations.quiet


def configure_logging(
    level: str | None = None, as_json: bool = False, quiet: bool = False, verbosity: int = 0
) -> None:
    """Takes the command line's -l, -F, -q and count of -v. Raises ValueError for a bad filter.

    Without `level` and `verbosity`, the setting `log_level` decides.
    """
    set_startup_filter("debug" if verbosity else level)
    _destinations.start(as_json, quiet)
    limit = FloodLimit()
    atexit.register(limit.end_window)
    for name in _FLOODABLE_LOGGERS:
        logging.getLogger(name).filters = [limit]


def follow_log_settings(general: General) -> None:
    """At start and at each reload. It opens `log_file`, so call it in a thread if a loop runs.

    Raises LogError if that file cannot be opened, having applied the rest.
    """
    follow_configured_filter(general.log_level)
    _destinations.follow(general)
