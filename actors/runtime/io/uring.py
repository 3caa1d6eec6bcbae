"""Many reads or writes in one system call. Compiled code inlines the io_uring one in the .pxd.

A ring is filled from slot 0 and then run. Nothing waits, and nothing is left in flight.
"""

from collections.abc import Callable
from functools import partial

from pgbaton.actors.runtime.base import syscalls


class Ring:
    def __init__(self) -> None:
        self.calls: dict[int, Callable[[], bytes | int | None]] = {}
        self.results: list[bytes | int | OSError | None] = []


def create() -> Ring:
    """Compiled, it raises OSError if the kernel cannot or may not."""
    return Ring()


def slots() -> int:
    return syscalls.MAX_EVENTS


def add_read(ring: Ring, slot: int, descriptor: int) -> None:
    ring.calls[slot] = partial(syscalls.read, descriptor)


def add_write(ring: Ring, slot: int, descriptor: int, data: bytes, offset: int) -> None:
    ring.calls[slot] = partial(syscalls.write, descriptor, data, offset)


def run(ring: Ring, count: int) -> None:
    ring.results.clear()
    for slot in range(count):
        try:
            ring.results.append(ring.calls.pop(slot)())
        except OSError as error:
            ring.results.append(error)


def was_read(ring: Ring, slot: int) -> bytes | None:
    """None if nothing was. Raises the read's OSError."""
    result = ring.results[slot]
    if isinstance(result, OSError):
        raise result
    return result if isinstance(result, bytes) else None


def was_written(ring: Ring, slot: int) -> int:
    """0 after an error, which the next write meets again."""
    result = ring.results[slot]
    return result if isinstance(result, int) else 0
