"""Detaches from the terminal, while the command that was typed waits to hear the outcome."""

import contextlib
import os
import sys

from pgbaton.actors.runtime.io.listeners import StartError
from pgbaton.admin.service.handoff import READY

_STANDARD_STREAMS = (0, 1, 2)


class Starter:
    """The daemon's line to the process that waits for it."""

    def __init__(self, descriptor: int) -> None:
        self._pipe = os.fdopen(descriptor, "w", errors="replace")

    def answer(self, text: str) -> None:
        """`READY`, or why not. Only the first answer is heard."""
        if not self._pipe.closed:
            with contextlib.suppress(OSError), self._pipe:  # It may have been interrupted.
                self._pipe.write(text)


def detach() -> Starter | None:
    """Call it before any thread exists. It returns twice, as fork does.

    The caller gets None once the daemon listens, or StartError. The daemon gets its `Starter`.
    """
    # A standard stream that was closed must not lend its number to the pipe.
    while (nowhere := os.open(os.devnull, os.O_RDWR)) in _STANDARD_STREAMS:
        pass
    reading, writing = os.pipe()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    try:
        pid = os.fork()
    except OSError as error:
        raise StartError(f"cannot start the daemon: {error.strerror}") from None
    if pid == 0:
        os.setsid()
        for descriptor in _STANDARD_STREAMS:
            os.dup2(nowhere, descriptor)
    os.close(nowhere)
    os.close(writing if pid else reading)
    if pid == 0:
        return Starter(writing)
    with os.fdopen(reading, errors="replace") as pipe:
        answer = pipe.read()
    if answer != READY:
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        raise StartError(answer or f"the daemon ended with status {status} before it listened")
    return None
