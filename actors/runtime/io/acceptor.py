"""Accepts connections only while descriptors are left for those who are connected already."""

import asyncio
import contextlib
import errno
import logging
import resource
import socket
from collections.abc import Callable

log = logging.getLogger("pgbaton.daemon")

# Never taken by sessions, so that cancel requests, the console and refusals still get through.
LOGIN_DESCRIPTORS = 8
_OWN_DESCRIPTORS = 128  # Listeners, logs, traces, the console and the web pages.
_ACCEPTS_PER_TURN = 64
_RETRY_S = 0.05
# A worker that is ahead gives the others this long, and then takes a few: they may be stuck.
_DEFER_S = 0.002
_ACCEPTS_WHEN_AHEAD = 8
_WARN_EVERY_S = 10.0
_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


def descriptors_to_reserve(backends: int) -> int:
    """Each backend may need a second one, for a cancel request."""
    return _OWN_DESCRIPTORS + 2 * backends


def client_descriptors(reserve: int) -> int:
    """How many connections from clients fit. Pools that overbook the limit get half of it."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return limit - min(reserve, limit // 2)


class Acceptor:
    def __init__(
        self,
        protocol: Callable[[], asyncio.Protocol],
        room: Callable[[], int],
        fair_share: Callable[[], int],
    ) -> None:
        self._protocol = protocol
        self._room = room
        self._fair_share = fair_share  # Other processes may accept too.
        self._loop = asyncio.get_running_loop()
        self._listeners: list[socket.socket] = []
        self._starting: set[asyncio.Task[None]] = set()
        self._quiet_until = 0.0

    def listen(self, listener: socket.socket, backlog: int) -> None:
        listener.setblocking(False)
        listener.listen(backlog)
        self._listeners.append(listener)
        self._watch(listener)

    def close(self) -> None:
        while self._listeners:
            listener = self._listeners.pop()
            self._loop.remove_reader(listener.fileno())
            listener.close()

    def _watch(self, listener: socket.socket) -> None:
        if listener in self._listeners:
            self._loop.add_reader(listener.fileno(), self._accept, listener)

    def _after_deferring(self, listener: socket.socket) -> None:
        if listener in self._listeners:
            self._watch(listener)
            self._accept(listener, deferred=True)

    def _accept(self, listener: socket.socket, deferred: bool = False) -> None:
        room = self._room() - len(self._starting)
        if room <= 0:
            self._rest(listener, "the remaining file descriptors are reserved")
        else:
            share = self._fair_share() - len(self._starting)
            if share <= 0 and not deferred:
                self._loop.remove_reader(listener.fileno())
                self._loop.call_later(_DEFER_S, self._after_deferring, listener)
                return
            room = min(room, share if share > 0 else _ACCEPTS_WHEN_AHEAD)
        for _ in range(min(room, _ACCEPTS_PER_TURN)):
            try:
                connection, _ = listener.accept()
            except OSError as error:
                if error.errno in _EXHAUSTED:
                    self._rest(listener, str(error.strerror))
                return  # Otherwise nobody waits, or one who did has gone.
            task = self._loop.create_task(self._start(connection))
            self._starting.add(task)
            task.add_done_callback(self._starting.discard)

    async def _start(self, connection: socket.socket) -> None:
        try:
            await self._loop.connect_accepted_socket(self._protocol, connection)
        except OSError as error:
            log.debug("an accepted connection was lost at once: %s", error)
            with contextlib.suppress(OSError):
                connection.close()

    def _rest(self, listener: socket.socket, cause: str) -> None:
        self._loop.remove_reader(listener.fileno())
        self._loop.call_later(_RETRY_S, self._watch, listener)
        if self._loop.time() >= self._quiet_until:
            self._quiet_until = self._loop.time() + _WARN_EVERY_S
            log.warning("new connections must wait: %s; raise `ulimit -n`", cause)
