"""The demo's pooler: a child process that answers questions about its database cap."""

import asyncio
import multiprocessing
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple, cast

import uvloop

from pgbaton.actors.caps.view import coordinators_among
from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.demo.client import DemoError
from pgbaton.admin.logs.setup import configure_logging

_PATIENCE_SECONDS = 30


class CapFigures(NamedTuple):
    backends: int
    reserve_used: int
    reserve_acquisitions: int
    evictions: int


class DemoPooler:
    def __init__(self, pipe: Connection, log_path: Path) -> None:
        self._pipe = pipe
        self._log_path = log_path

    def figures(self) -> CapFigures:
        try:
            self._pipe.send(None)
            if not self._pipe.poll(_PATIENCE_SECONDS):
                raise DemoError("the pooler stopped answering")
            return cast(CapFigures, self._pipe.recv())
        except (EOFError, ConnectionError):
            raise self._exit_error() from None

    def wait(self) -> None:
        """Ends only by an interrupt, or with an error if the pooler exits."""
        self._pipe.poll(None)
        raise self._exit_error()

    def _exit_error(self) -> DemoError:
        tail = self._log_path.read_text(errors="replace")[-2000:].strip()
        return DemoError(f"the pooler exited: {tail}")


@contextmanager
def demo_pooler(settings: Settings, log_path: Path) -> Iterator[DemoPooler]:
    """Runs the pooler for the length of the block, which starts once it is listening."""
    ours, theirs = multiprocessing.Pipe()
    log_path.touch()
    process = multiprocessing.get_context("fork").Process(
        target=_run_child, args=(settings, log_path, theirs, ours), daemon=True
    )
    process.start()
    try:
        theirs.close()
        pooler = DemoPooler(ours, log_path)
        pooler.figures()
        yield pooler
    finally:
        ours.close()
        process.join(_PATIENCE_SECONDS)
        process.kill()
        process.join()


def _run_child(settings: Settings, log_path: Path, pipe: Connection, parents: Connection) -> None:
    # The pipe closing is the order to stop, so the child cannot outlive even a killed demo.
    parents.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with log_path.open("ab") as log:
        os.dup2(log.fileno(), 2)
    configure_logging("info")
    uvloop.run(_serve(settings, pipe, log_path.with_suffix(".trace")))


async def _serve(settings: Settings, pipe: Connection, trace: Path) -> None:
    daemon = Daemon(settings, trace)
    await daemon.start()
    (cap,) = coordinators_among(daemon.runtime.system.actors.values())
    try:
        while True:
            await asyncio.to_thread(pipe.recv)
            used, acquisitions = cap.reserve_used, cap.reserve_acquisitions
            pipe.send(CapFigures(len(cap.permits), used, acquisitions, cap.evictions))
    except (EOFError, ConnectionError):
        await daemon.stop()
