"""Starts the log, and keeps it in step with the settings."""

import atexit
import logging

from pgbaton.actors.topology.settings import General
from pgbaton.admin.logs.destinations import Destinations, LogStyle
from pgbaton.admin.logs.filters import (
    follow_configured_filter,
    set_startup_filter,
)
from pgbaton.admin.logs.floods import FloodLimit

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


def follow_log_settings(general: General, style: LogStyle) -> None:
    """At start and at each reload. It opens `log_file`, so call it in a thread if a loop runs.

    Raises LogError if that file cannot be opened, having applied the rest.
    """
    follow_configured_filter(general.log_level)
    _destinations.follow(general, style)
