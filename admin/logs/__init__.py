"""Logging to standard error, one line a record, without ever blocking the caller."""

import atexit
import logging
import sys

from pgbaton.admin.logs.filters import log_filter, set_log_filter, set_startup_filter
from pgbaton.admin.logs.floods import FloodLimit
from pgbaton.admin.logs.formats import JsonFormatter, LineFormatter, escape_controls
from pgbaton.admin.logs.writer import BackgroundWriter

__all__ = ["LineFormatter", "configure_logging", "escape_controls", "log_filter", "set_log_filter"]

# Libraries whose complaints an operator should see in the same form as ours.
_OTHER_LOGGERS = ("asyncio",)
_FLOODABLE_LOGGERS = (
    "pgbaton.client",
    "pgbaton.pool",
    "pgbaton.server",
    "pgbaton.io",
    "pgbaton.web",
    "asyncio",
)


def logs_as_json() -> bool:
    handlers = logging.getLogger("pgbaton").handlers
    return any(isinstance(handler.formatter, JsonFormatter) for handler in handlers)


def configure_logging(level: str = "info", as_json: bool = False) -> None:
    """`level` is a filter, and what `default` means from now on. Raises ValueError."""
    set_startup_filter(level)
    handler = BackgroundWriter(sys.stderr.fileno() if sys.stderr else -1)
    handler.setFormatter(JsonFormatter() if as_json else LineFormatter())
    for name in ("pgbaton", *_OTHER_LOGGERS):
        logger = logging.getLogger(name)
        logger.handlers = [handler]
        logger.propagate = False
    limit = FloodLimit()
    atexit.register(limit.end_window)
    for name in _FLOODABLE_LOGGERS:
        logging.getLogger(name).filters = [limit]
