"""Writes trace files: directly for simulations, and from a thread for the daemon."""

import contextlib
import logging
import os
import queue
import threading
from collections import deque
from pathlib import Path
from typing import BinaryIO

from pgbaton.actors.runtime.trace.format import Header, Record, frame, opening

log = logging.getLogger("pgbaton.daemon")

_RECORDS_A_FRAME = 1000
_QUEUED_FRAMES = 1000


def create_private(path: Path) -> BinaryIO:
    """Never follows a link, and never overwrites."""
    return os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")


class TraceWriter:
    def __init__(self, path: str | Path, header: Header) -> None:
        Path(path).unlink(missing_ok=True)
        self._file = create_private(Path(path))
        self._file.write(opening(header))
        self._records: list[Record] = []

    def __enter__(self) -> "TraceWriter":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def write(self, record: Record) -> None:
        self._records.append(record)
        if len(self._records) >= _RECORDS_A_FRAME:
            self._flush()

    def _flush(self) -> None:
        self._file.write(frame(self._records))
        self._records = []

    def close(self) -> None:
        with self._file:
            self._flush()


class RotatingWriter:
    """Writes FILE, then FILE.2, FILE.3 and so on. No call but `close` ever waits for the disk."""

    def __init__(self, path: Path, files_kept: int) -> None:
        self.path = path
        self.size = 0  # Of the present file, counting what is queued.
        self.failure = ""
        self._files_kept = files_kept
        self._file = create_private(path)
        self._paths = deque([path])
        self._made = 1
        self._queue: queue.Queue[tuple[bytes, bool] | None] = queue.Queue()
        self._thread = threading.Thread(target=self._run, name="trace", daemon=True)
        self._thread.start()

    def write(self, data: bytes, in_new_file: bool = False) -> None:
        if self._queue.qsize() >= _QUEUED_FRAMES:
            self._fail("the disk is too slow")
        if not self.failure:
            self.size = len(data) + (0 if in_new_file else self.size)
            self._queue.put((data, in_new_file))

    def close(self, timeout_s: float = 5) -> None:
        self._queue.put(None)
        self._thread.join(timeout_s)

    def _fail(self, cause: str) -> None:
        if not self.failure:
            self.failure = cause
            log.error("Stopped recording to %s: %s", self.path, cause)

    def _run(self) -> None:
        try:
            while item := self._queue.get():
                data, in_new_file = item
                if in_new_file:
                    self._rotate()
                self._file.write(data)
                self._file.flush()
        except OSError as error:
            self._fail(error.strerror or str(error))
        with contextlib.suppress(OSError):
            self._file.close()

    def _rotate(self) -> None:
        self._file.close()
        self._made += 1
        self._paths.append(self.path.with_name(f"{self.path.name}.{self._made}"))
        self._file = create_private(self._paths[-1])
        while len(self._paths) > self._files_kept:
            self._paths.popleft().unlink(missing_ok=True)
