"""A record as a line of text or of JSON."""

import json
import logging
import time
import traceback


def escape_controls(text: str) -> str:
    """Keeps a client's text from forging a log line or steering the terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _moment(record: logging.LogRecord) -> str:
    seconds = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
    return f"{seconds}.{int(record.msecs):03d}Z"


def traceback_of(record: logging.LogRecord) -> str:
    error = record.exc_info[1] if record.exc_info else None
    return "".join(traceback.format_exception(error)).rstrip() if error else ""


class LineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        lines = [f"{self._heading(record)} {escape_controls(record.getMessage())}"]
        if trace := traceback_of(record):
            # Indented, so that no part of it reads as a record of its own.
            lines += [f"    {escape_controls(line)}" for line in trace.split("\n")]
        return "\n".join(lines)

    def _heading(self, record: logging.LogRecord) -> str:
        return f"{_moment(record)} {record.levelname}"


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "timestamp": _moment(record),
            "level": record.levelname,
            "module": record.name.removeprefix("pgbaton."),
            "message": record.getMessage(),
        }
        if fields := getattr(record, "fields", None):
            entry["fields"] = fields
        if trace := traceback_of(record):
            entry["traceback"] = trace
        return json.dumps(entry)
