"""Counts that the workers of a host share, in a file of their private folder.

After a header comes a record for each thing counted: a digest of its key, then a cell for each
worker. Records are only appended, and a worker writes only its own cells.
"""

import fcntl
import hashlib
import os
import secrets
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pgbaton.actors.caps.clients import Headcount, Key

_HEADER_SIZE = 32
_DIGEST_SIZE = 16
_CELL = struct.Struct("i")


class SharedHeadcount(Headcount):
    def __init__(self, path: Path, index: int, workers: int) -> None:
        """Clears what an earlier worker in this seat had counted."""
        super().__init__()
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._own_cell = index * _CELL.size
        self._cells = struct.Struct(f"{workers}i")
        self._places: dict[bytes, int] = {}  # Where the cells are, by digest.
        self._end = _HEADER_SIZE
        self._locked = False
        with self.exclusive():
            if not os.fstat(self._file).st_size:
                os.pwrite(self._file, secrets.token_bytes(_HEADER_SIZE), 0)
            self.common_secret = os.pread(self._file, _HEADER_SIZE, 0)
            self._read_new_records()
            for place in self._places.values():
                os.pwrite(self._file, _CELL.pack(0), place + self._own_cell)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        if self._locked:
            yield
            return
        fcntl.flock(self._file, fcntl.LOCK_EX)  # Held for a few system calls, and freed by death.
        self._locked = True
        try:
            yield
        finally:
            self._locked = False
            fcntl.flock(self._file, fcntl.LOCK_UN)

    def by_worker(self, key: Key) -> tuple[int, ...]:
        return self._cells.unpack(os.pread(self._file, self._cells.size, self._place(key)))

    def total(self, key: Key) -> int:
        return sum(self.by_worker(key))

    def add(self, key: Key, change: int) -> None:
        super().add(key, change)
        os.pwrite(self._file, _CELL.pack(self.own[key]), self._place(key) + self._own_cell)

    def _place(self, key: Key) -> int:
        digest = hashlib.blake2b(ascii(key).encode(), digest_size=_DIGEST_SIZE).digest()
        if digest not in self._places:
            with self.exclusive():
                self._read_new_records()
                if digest not in self._places:
                    os.pwrite(self._file, digest + bytes(self._cells.size), self._end)
                    self._read_new_records()
        return self._places[digest]

    def _read_new_records(self) -> None:
        size = _DIGEST_SIZE + self._cells.size
        while len(record := os.pread(self._file, size, self._end)) == size:
            self._places[record[:_DIGEST_SIZE]] = self._end + _DIGEST_SIZE
            self._end += size
