"""Writes the log from a thread, so that a reader that stops reading stops nothing else."""

import logging
import os
import select
import threading

MAX_QUEUED_BYTES = 4 << 20
_FLUSH_PATIENCE_S = 1.0


class BackgroundWriter(logging.Handler):
    """`logging` flushes it at exit."""

    def __init__(self, descriptor: int, capacity: int = MAX_QUEUED_BYTES) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._capacity = capacity
        self._changed = threading.Condition()
        self._lines: list[bytes] = []
        self._unwritten = 0  # Bytes, including those the thread has taken.
        self._dropped = 0
        threading.Thread(target=self._write_for_ever, name="log writer", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = self._encode(record)
        except Exception as error:
            line = self._notice(f"could not format the log line {record.msg!r}: {error}")
        with self._changed:
            if self._unwritten and (self._dropped or self._unwritten + len(line) > self._capacity):
                self._dropped += 1
            else:
                self._queue(line)

    def flush(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._unwritten, _FLUSH_PATIENCE_S)

    def redirect(self, descriptor: int) -> None:
        """Writes to that file from now on, and takes over the descriptor."""
        os.dup2(descriptor, self._descriptor, inheritable=False)
        os.close(descriptor)

    def _encode(self, record: logging.LogRecord) -> bytes:
        return f"{self.format(record)}\n".encode(errors="backslashreplace")

    def _notice(self, text: str) -> bytes:
        return self._encode(logging.LogRecord("pgbaton", logging.WARNING, "", 0, text, (), None))

    def _queue(self, line: bytes) -> None:
        self._lines.append(line)
        self._unwritten += len(line)
        self._changed.notify_all()

    def _write_for_ever(self) -> None:
        lost = 0  # To write errors, such as a full disk.
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                lines, self._lines = self._lines, []
            apology = [self._notice(f"dropped {lost} log lines: writing failed")] if lost else []
            lost = 0 if self._deliver(apology + lines) else lost + len(lines)
            with self._changed:
                self._unwritten -= sum(map(len, lines))
                if count := self._dropped:
                    self._dropped = 0
                    self._queue(self._notice(f"dropped {count} log lines: the reader is too slow"))
                self._changed.notify_all()

    def _deliver(self, lines: list[bytes]) -> bool:
        rest = memoryview(b"".join(lines))
        while rest:
            try:
                rest = rest[os.write(self._descriptor, rest) :]
            except BlockingIOError:
                writable = select.poll()
                writable.register(self._descriptor, select.POLLOUT)
                writable.poll()
            except OSError:
                return False
        return True
