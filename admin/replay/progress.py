"""Says on standard error how far a long pass over a trace has come."""

import sys
import time
from collections.abc import Iterator

from pgbaton.actors.runtime.trace.format import Record
from pgbaton.actors.runtime.trace.reader import TraceReader

TERMINAL_PERIOD_S = 0.5
LOG_PERIOD_S = 5.0
_RECORDS_PER_LOOK = 1024


def with_progress(reader: TraceReader) -> Iterator[Record]:
    """A terminal gets one line, redrawn and wiped at the end; a log gets a line now and then."""
    terminal = sys.stderr.isatty()
    period_s, end = (TERMINAL_PERIOD_S, "\r") if terminal else (LOG_PERIOD_S, "\n")
    due_s = time.monotonic() + period_s
    try:
        for count, record in enumerate(reader):
            if count % _RECORDS_PER_LOOK == 0 and time.monotonic() >= due_s:
                due_s = time.monotonic() + period_s
                percent = min(100 * reader.position // max(reader.size, 1), 100)
                print(f"Read {percent}%, {count:,} records", end=end, file=sys.stderr, flush=True)
            yield record
    finally:
        if terminal:
            print("\x1b[K", end="", file=sys.stderr, flush=True)
