"""The hub's end of the calls in `fleet.peers`, for a process without an event loop."""

import contextlib
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from pgbaton.actors.runtime.fleet.frames import Frames, framed

HUB = "hub"
_PATIENCE_S = 0.25  # A caller that stalls holds up every coordinator.


class Desk:
    def __init__(self, folder: Path) -> None:
        self._handlers: dict[str, tuple[Any, Callable[[Any], object]]] = {}
        path = folder / f"{HUB}.calls"
        path.unlink(missing_ok=True)
        self.listener = socket.create_server(str(path), family=socket.AF_UNIX)
        self.listener.setblocking(False)

    def answer(self, verb: str, argument_type: Any, handler: Callable[[Any], object]) -> None:
        self._handlers[verb] = (argument_type, handler)

    def serve_one(self) -> None:
        with contextlib.suppress(OSError), self.listener.accept()[0] as connection:
            connection.settimeout(_PATIENCE_S)
            frames = Frames()
            while data := connection.recv(1 << 16):
                for request in frames.feed(data):
                    verb, argument = msgspec.msgpack.decode(request, type=tuple[str, msgspec.Raw])
                    kind, handler = self._handlers[verb]
                    result = handler(msgspec.msgpack.decode(argument, type=kind))
                    connection.sendall(framed(msgspec.msgpack.encode(("", result))))
                    return
