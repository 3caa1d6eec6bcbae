"""Which addresses have failed lately. All pools share it."""

from collections.abc import Callable
from typing import NamedTuple

from pgbaton.actors.runtime.postgres.connector import Address, ConnectFailed

_FIRST_BACKOFF_S = 0.05
_LONGEST_BACKOFF_S = 1.0
# An address stays at the end of the order for this many times its backoff.
_TRIED_LAST_FACTOR = 30
_FORGOTTEN_AFTER_S = 2 * _TRIED_LAST_FACTOR * _LONGEST_BACKOFF_S


def backoff_s(failures: int) -> float:
    return min(_FIRST_BACKOFF_S * (1 << min(failures - 1, 16)), _LONGEST_BACKOFF_S)


class _Record(NamedTuple):
    failures: int
    at: float
    cause: ConnectFailed | None  # None if it was only slower than another.


class Health:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._records: dict[Address, _Record] = {}

    def failed(self, address: Address, cause: ConnectFailed | None) -> None:
        now = self._clock()
        self._records = {
            key: record
            for key, record in self._records.items()
            if now - record.at < _FORGOTTEN_AFTER_S
        }
        before = self._records.get(address)
        self._records[address] = _Record(before.failures + 1 if before else 1, now, cause)

    def answered(self, address: Address) -> None:
        self._records.pop(address, None)

    def backing_off_after(self, address: Address) -> ConnectFailed | None:
        """The failure for which the address must be left alone just now, if any."""
        record = self._records.get(address)
        if record and self._clock() < record.at + backoff_s(record.failures):
            return record.cause
        return None

    def failed_lately(self, address: Address) -> bool:
        record = self._records.get(address)
        if record is None:
            return False
        return self._clock() < record.at + _TRIED_LAST_FACTOR * backoff_s(record.failures)
