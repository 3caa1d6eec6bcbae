"""Logging to standard error, one line a record."""

import logging
import time
import traceback

# Libraries whose complaints an operator should see in the same form as ours.
_OTHER_LOGGERS = ("asyncio",)


def escape_controls(text: str) -> str:
    """Keeps a peer's text from forging a log line or steering the terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


class LineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        message = escape_controls(record.getMessage())
        lines = [f"{moment}.{int(record.msecs):03d}Z {record.levelname} {message}"]
        if record.exc_info and record.exc_info[1]:
            # Indented, so that no part of it reads as a record of its own.
            trace = "".join(traceback.format_exception(record.exc_info[1]))
            lines += [f"    {escape_controls(line)}" for line in trace.rstrip().split("\n")]
        return "\n".join(lines)


def configure_logging(level: str = "info") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(LineFormatter())
    for name in ("pgbaton", *_OTHER_LOGGERS):
        logger = logging.getLogger(name)
        logger.handlers = [handler]
        logger.propagate = False
    logging.getLogger("pgbaton").setLevel(level.upper())
