"""Counts that the workers of a host share, in a file of their private folder.

After a header comes a record for each thing counted: a digest of its key, then a cell for each
worker. A worker writes only its own cells. Clients choose the names that are counted, so a record
whose cells are all zero is given to the next new key.
"""

import fcntl
import hashlib
import os
import secrets
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pgbaton.actors.caps.clients import CLIENTS, LOGINS, ClientCounts, Key

_HEADER_SIZE = 32
_DIGEST_SIZE = 16
_CELL = struct.Struct("i")
# Read at every accept, so they come first and never move.
_FIXED = (CLIENTS, LOGINS)


def _digest(key: Key) -> bytes:
    return hashlib.blake2b(ascii(key).encode(), digest_size=_DIGEST_SIZE).digest()


class SharedClientCounts(ClientCounts):
    def __init__(self, path: Path, index: int, workers: int) -> None:
        """Clears what an earlier worker with this index had counted."""
        super().__init__()
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._own_cell = index * _CELL.size
        self._cells = struct.Struct(f"{workers}i")
        self._zeros = bytes(self._cells.size)
        self._record_size = _DIGEST_SIZE + self._cells.size
        first = _HEADER_SIZE + _DIGEST_SIZE
        # Where the cells are, of the fixed keys and of those that our own count holds in place.
        self._places = {key: first + n * self._record_size for n, key in enumerate(_FIXED)}
        self._movable = _HEADER_SIZE + len(_FIXED) * self._record_size
        self._locked = False
        with self.exclusive():
            if not os.fstat(self._file).st_size:
                fixed = b"".join(_digest(key) + self._zeros for key in _FIXED)
                os.pwrite(self._file, secrets.token_bytes(_HEADER_SIZE) + fixed, 0)
            self.common_secret = os.pread(self._file, _HEADER_SIZE, 0)
            for place in range(first, os.fstat(self._file).st_size, self._record_size):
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
        if key in self._places:
            return self._cells.unpack(os.pread(self._file, self._cells.size, self._places[key]))
        with self.exclusive():
            records = self._read()
        start = self._find(records, _digest(key), 0)
        if start is None:
            return self._cells.unpack(self._zeros)
        return self._cells.unpack_from(records, start + _DIGEST_SIZE)

    def total(self, key: Key) -> int:
        return sum(self.by_worker(key))

    def add(self, key: Key, change: int) -> None:
        super().add(key, change)
        if key in self._places:
            self._write(key)
        else:
            with self.exclusive():
                self._places[key] = self._claim(_digest(key))
                self._write(key)
        if not self.own[key] and key not in _FIXED:
            del self._places[key]

    def _write(self, key: Key) -> None:
        os.pwrite(self._file, _CELL.pack(self.own[key]), self._places[key] + self._own_cell)

    def _claim(self, digest: bytes) -> int:
        records = self._read()
        start = self._find(records, digest, 0)
        if start is None:
            unused = self._find(records, self._zeros, _DIGEST_SIZE)
            start = len(records) if unused is None else unused
            os.pwrite(self._file, digest + self._zeros, self._movable + start)
        return self._movable + start + _DIGEST_SIZE

    def _read(self) -> bytes:
        return os.pread(self._file, os.fstat(self._file).st_size, self._movable)

    def _find(self, records: bytes, wanted: bytes, offset: int) -> int | None:
        """The start of the first record that has `wanted` at `offset`."""
        found = records.find(wanted, offset)
        while found >= 0 and (found - offset) % self._record_size:
            found = records.find(wanted, found + 1)
        return None if found < 0 else found - offset
