"""A descriptor that becomes readable when a process exits."""

import ctypes
import os

# A Python that was built against old kernel headers, as conda-forge's is, has no `os.pidfd_open`.
_SYS_PIDFD_OPEN = 434
_libc = ctypes.CDLL(None, use_errno=True)


def pidfd_open(pid: int) -> int:
    descriptor: int = _libc.syscall(*map(ctypes.c_long, (_SYS_PIDFD_OPEN, pid, 0)))
    if descriptor < 0:
        number = ctypes.get_errno()
        raise OSError(number, f"pidfd_open: {os.strerror(number)}")
    return descriptor
