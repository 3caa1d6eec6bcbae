"""Where the processes of both generations write what they hold while an upgrade lasts.

Each generation keeps its own caps, and knows nothing of the other's permits. So meanwhile a backend
is opened only if the sum over all files leaves room. A dead process's file counts for nothing.
"""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from pgbaton.actors.runtime.base.processes import is_running

# The old generation is "serving" until the new one is ready, and then "leaving".
UpgradeStage = Literal["serving", "leaving", "new"]


class UpgradeStatus(Struct, frozen=True):
    folder: str  # Mode 0700; holds the usage files, and a socket for each process.
    stage: UpgradeStage


class Want(Struct, frozen=True):
    """A backend that a pool's clients wait for, and a full cap that stands in its way."""

    cap: str
    pool: str
    held: int  # By that pool in that process.
    since_us: int


class Usage(Struct, kw_only=True):
    pid: int
    stage: UpgradeStage = msgspec.field(name="role")  # As every release writes it.
    held: dict[str, int] = {}  # Backends, open or opening, by cap.
    wants: list[Want] = []
    clients: int = 0
    paused: set[str] = set()
    lent: dict[str, int] = {}  # By database.


class UsageFiles:
    """Raises FileNotFoundError once the upgrade is over."""

    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Raises BlockingIOError rather than wait for a process that may be stuck."""
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield
        finally:
            os.close(descriptor)

    def usages(self) -> list[Usage]:
        paths = [path for path in self.folder.iterdir() if path.suffix == ".page"]
        living = [path for path in paths if is_running(int(path.stem))]
        return [msgspec.msgpack.decode(path.read_bytes(), type=Usage) for path in living]

    def write(self, usage: Usage) -> None:
        draft = self.folder / f"{usage.pid}.draft"
        draft.write_bytes(msgspec.msgpack.encode(usage))
        draft.replace(draft.with_suffix(".page"))

    def remove(self) -> None:
        """Ends the upgrade. Deleting in place would fail if a file were written meanwhile."""
        with contextlib.suppress(FileNotFoundError):
            doomed = self.folder.rename(self.folder.with_name(f"{self.folder.name}.over"))
            shutil.rmtree(doomed, ignore_errors=True)
