"""The new process of an upgrade, as the old one watches it."""

import contextlib
import os
import socket
import subprocess
from collections.abc import Iterable


class Successor:
    """Keeps a copy of each listener for as long as we might have to serve in its place."""

    process: "subprocess.Popen[bytes]"
    channel: socket.socket  # Non-blocking. See `UpgradeHandoff.answer`.

    def __init__(self) -> None:
        self._held = contextlib.ExitStack()
        self._listeners: list[socket.socket] = []
        self._web_listeners: list[socket.socket] = []
        self._has_stopped = False

    def open(self, listeners: Iterable[int], web_listeners: Iterable[int]) -> socket.socket:
        """Returns the far end of the channel."""
        for copies, given in ((self._listeners, listeners), (self._web_listeners, web_listeners)):
            for descriptor in given:
                copies.append(self._held.enter_context(socket.socket(fileno=os.dup(descriptor))))
        self.channel, far_end = socket.socketpair()
        self._held.enter_context(self.channel).setblocking(False)
        return far_end

    def has_died(self) -> bool:
        """One that was told to stop has not died, and then our copies must not hold the port."""
        status = self.process.poll()
        if not self._has_stopped:
            with contextlib.suppress(OSError):
                if status == 0 or self.channel.recv(1):
                    self.close()
        return status is not None and not self._has_stopped

    def take_listeners(self) -> tuple[list[socket.socket], list[socket.socket]]:
        """For clients, and for the web."""
        self._held.pop_all()
        self.channel.close()
        return self._listeners, self._web_listeners

    def close(self) -> None:
        self._has_stopped = True
        self._held.close()
