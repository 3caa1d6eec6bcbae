"""The reactor's system calls. Compiled code inlines the equivalents in the .pxd instead."""

import os
import select
import time

READ_SIZE = 256 * 1024
MAX_EVENTS = 128


def wait(poller: select.epoll, timeout_ms: int, descriptors: list[int], events: list[int]) -> None:
    """Appends each ready descriptor and its events."""
    for descriptor, ready in poller.poll(timeout_ms / 1000, MAX_EVENTS):
        descriptors.append(descriptor)
        events.append(ready)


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
