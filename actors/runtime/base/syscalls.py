"""The reactor's system calls. Compiled code inlines the equivalents in the .pxd instead."""

import os
import select
import time

READ_SIZE = 256 * 1024
MAX_EVENTS = 128
_ready: list[tuple[int, int]] = []


def wait(poller: select.epoll, descriptor: int, timeout_ms: int) -> int:
    """How many descriptors are ready. The next two functions name them, until the next wait."""
    _ready[:] = poller.poll(timeout_ms / 1000, MAX_EVENTS)
    return len(_ready)


def ready_descriptor(index: int) -> int:
    return _ready[index][0]


def ready_events(index: int) -> int:
    return _ready[index][1]


def read(descriptor: int) -> bytes | None:
    """None when there is nothing to read yet."""
    try:
        return os.read(descriptor, READ_SIZE)
    except BlockingIOError:
        return None


def write(descriptor: int, data: bytes, offset: int) -> int:
    try:
        return os.write(descriptor, memoryview(data)[offset:])
    except BlockingIOError:
        return 0


def now_us() -> int:
    return time.monotonic_ns() // 1000
