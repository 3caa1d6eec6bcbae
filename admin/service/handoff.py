"""What a process that an upgrade starts is given, and how it answers."""

import contextlib
import os
import socket
from pathlib import Path

import msgspec
from msgspec import Struct

from pgbaton.actors.runtime.io.listeners import StartError
from pgbaton.actors.runtime.process.restart_keys import WEB_RESTART_KEYS
from pgbaton.actors.runtime.upgrade import packing
from pgbaton.actors.topology.settings import Settings

VARIABLE = "PGBATON_INHERITANCE"
READY = "ready"
STOPPING = "stopping"
# Of `general`: they describe the sockets, the account and the file that a recipient takes over.
_KEPT_KEYS = (
    *("host", "port", "so_reuseport", "unix_socket_dir", "unix_socket_mode", "unix_socket_group"),
    *("run_as_user", "pid_file", "daemon_pid_file"),
)


def listening_keys(settings: Settings) -> dict[str, str]:
    return {f"general.{key}": str(getattr(settings.general, key)) for key in _KEPT_KEYS} | {
        f"web.{key}": str(getattr(settings.web, key)) for key in WEB_RESTART_KEYS
    }


class UpgradeHandoff(Struct, frozen=True, kw_only=True):
    """Travels in the environment, so it holds no secret."""

    version: int
    answer_to: int  # A descriptor, as are the listeners.
    folder: str = ""
    listeners: list[int] = []
    web_listeners: list[int] = []
    listening: dict[str, str] = {}
    paused: list[str] = []
    disabled: list[str] = []
    log_filter: str = "default"

    def check(self, settings: Settings) -> None:
        if self.version != packing.VERSION:
            raise StartError("this release cannot take clients from the running one; restart")
        for key, value in listening_keys(settings).items():
            if self.listening.get(key, value) != value:
                raise StartError(f"{key} has changed, which takes a restart")

    def answer(self, text: str) -> None:
        """`READY` and in the end `STOPPING`, or why it cannot start."""
        with contextlib.suppress(OSError):
            os.write(self.answer_to, text.encode(errors="replace")[:4000])


def take_handoff() -> UpgradeHandoff | None:
    text = os.environ.pop(VARIABLE, None)
    if text is None:
        return None
    found = msgspec.json.decode(text, type=UpgradeHandoff)
    for descriptor in (found.answer_to, *found.listeners, *found.web_listeners):
        os.set_inheritable(descriptor, False)
    return found


def sockets_of(descriptors: list[int]) -> list[socket.socket]:
    return [socket.socket(fileno=descriptor) for descriptor in descriptors]


def own_trace_file(path: Path | None) -> Path | None:
    """The file named on the command line belongs to the first generation."""
    return path.with_stem(f"{path.stem}-{os.getpid()}") if path else None
