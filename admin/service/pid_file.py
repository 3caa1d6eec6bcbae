"""The file that names the main process, for init scripts."""

import contextlib
import logging
import os
import re
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pgbaton.actors.runtime.base.processes import is_running
from pgbaton.actors.runtime.io.listeners import StartError
from pgbaton.actors.topology.settings import General
from pgbaton.admin.compat.profiles import profile_of

log = logging.getLogger("pgbaton")


def pid_file_for(general: General, daemon: bool) -> Path | None:
    name = general.pid_file
    if daemon and name is None:
        name = general.daemon_pid_file or profile_of(general).daemon_pid_file
        if name is None:
            raise StartError("-d needs pidfile to be set")
    return Path(name) if name else None


@contextlib.contextmanager
def holding(path: Path | None, inherited: bool) -> Iterator[None]:
    """In an upgrade the old process writes the file, as only it knows whether that succeeds."""
    if path is None:
        yield
        return
    try:
        if not inherited:
            _claim(path)
    except OSError as error:
        raise StartError(f"cannot write the pid file {path}: {error.strerror}") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError, StartError):
            if _pid_in(path) == os.getpid():
                path.unlink()


def pass_on(path: Path, pid: int) -> None:
    try:
        with _draft(path, pid) as draft:
            draft.replace(path)
    except OSError as error:
        log.error("cannot write pid=%d to the pid file %s: %s", pid, path, error.strerror)


def _claim(path: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        pid = _pid_in(path)
        # In a container each start has the same pid.
        if pid and pid != os.getpid() and _exists(pid):
            raise StartError(f"the pid file {path} names process {pid}, which is still running")
        path.unlink()
        log.info("Removed the stale pid file %s", path)
    with _draft(path, os.getpid()) as draft:
        path.hardlink_to(draft)  # Fails if another start has got there first.


@contextlib.contextmanager
def _draft(path: Path, pid: int) -> Iterator[Path]:
    """A file to put in place whole, so that no reader finds it empty."""
    descriptor, name = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    try:
        with os.fdopen(descriptor, "w") as file:
            os.fchmod(descriptor, 0o644)
            file.write(f"{pid}\n")
        yield Path(name)
    finally:
        Path(name).unlink(missing_ok=True)


def _pid_in(path: Path) -> int:
    """0 for an empty file. Anything else may be a file named by mistake, and must be kept."""
    found = path.lstat()
    if stat.S_ISREG(found.st_mode) and found.st_size < 64:
        text = path.read_bytes().strip()
        if re.fullmatch(rb"\d{0,9}", text):
            return int(text or 0)
    raise StartError(f"{path} is not a pid file; remove it, or name another")


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True  # Another user's, which /proc may hide.
    return is_running(pid)
