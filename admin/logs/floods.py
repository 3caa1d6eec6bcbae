"""Bounds the complaints that a group of failing clients can cause."""

import logging
import sys
import threading
from collections import Counter

LINES_PER_WINDOW = 100
WINDOW_S = 5


class FloodLimit(logging.Filter):
    """Passes a number of warnings of each kind in a window, then says how many it held back."""

    def __init__(self, lines: int = LINES_PER_WINDOW) -> None:
        super().__init__()
        self._lines = lines
        self._lock = threading.Lock()
        # By the text before its arguments, which no client chooses.
        self._seen: Counter[object] = Counter()
        self._last_held: dict[object, logging.LogRecord] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING or hasattr(record, "is_summary"):
            return True
        if sys.is_finalizing():
            return True  # No thread runs any more, so starting one would wait for ever.
        with self._lock:
            if not self._seen:
                timer = threading.Timer(WINDOW_S, self.end_window)
                timer.daemon = True
                timer.start()
            self._seen[record.msg] += 1
            if self._seen[record.msg] <= self._lines:
                return True
            self._last_held[record.msg] = record
        return False

    def end_window(self) -> None:
        with self._lock:
            seen, self._seen = self._seen, Counter()
            held, self._last_held = self._last_held, {}
        for kind, record in held.items():
            logging.getLogger(record.name).log(
                record.levelno,
                "suppressed %d lines like: %s",
                seen[kind] - self._lines,
                record.getMessage(),
                extra={"is_summary": True},
            )
