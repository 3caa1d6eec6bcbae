"""What /proc says about a process."""

import os
from pathlib import Path


def is_running(pid: int) -> bool:
    try:
        status = Path(f"/proc/{pid}/stat").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False
    except OSError:
        return True  # Out of descriptors, which says nothing about that process.
    return status.rpartition(")")[2].split()[0] not in "ZX"


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
