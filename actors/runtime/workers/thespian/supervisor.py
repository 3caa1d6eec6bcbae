"""The actor that keeps one worker running, and carries its envelopes to and from the hub.

A worker inherits a lock on its pid file. Whoever can take that lock knows that it is dead, so a
new supervisor neither starts a second one nor is misled by a pid that was used again.
"""

import fcntl
import logging
import socket
import subprocess
import time
from pathlib import Path
from typing import IO, Any

from pgbaton.actors.runtime.ipc.frames import Frames, framed
from pgbaton.actors.runtime.ipc.rpc import worker_name
from pgbaton.actors.runtime.workers.hub_connection import hub_socket_path
from pgbaton.actors.runtime.workers.thespian.backoff import Backoff
from pgbaton.actors.runtime.workers.thespian.base_actor import BaseActor
from pgbaton.actors.runtime.workers.thespian.containment import actor_address
from pgbaton.actors.runtime.workers.thespian.control_messages import (
    ControlMessage,
    FromWorker,
    Gone,
    Start,
    ToWorker,
    encode,
    stop_file,
)

log = logging.getLogger("pgbaton.daemon")

POLL_S = 0.05
_UNSENT_LIMIT = 4 << 20


class WorkerSupervisor(BaseActor):
    def on_start(self, start: Start) -> None:
        self._group, self._index = start.config.group, start.index
        self._name = worker_name(start.index)
        self._holder = self._group.worker_id(start.index).holder
        self._hub = actor_address((start.config.host, start.config.hub_port))
        self._socket: socket.socket | None = None
        self._frames = Frames()
        self._unsent = bytearray()
        self._child: subprocess.Popen[bytes] | None = None
        self._running = self._group.pid_file(start.index).exists()
        self._started = time.monotonic()
        self._restart_at = 0.0
        self._backoff = Backoff()
        self._polling = False
        self.on_wakeup(None)

    def watched(self) -> list[int]:
        return [self._socket.fileno()] if self._socket else []

    def on_message(self, message: ControlMessage, sender: Any) -> None:
        # A worker that has stopped reading misses envelopes, and begins a new session later.
        if isinstance(message, ToWorker) and self._socket and len(self._unsent) < _UNSENT_LIMIT:
            self._unsent += framed(message.envelopes)
            self._write()
            self._poll_if_needed()

    def on_readable(self) -> None:
        if self._socket is None:
            return
        try:
            data = self._socket.recv(1 << 18)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if frames := self._frames.feed(data):
            self.send(self._hub, encode(FromWorker(self._holder, frames)))
        if not data:
            self._socket.close()
            self._socket = None
            self._poll_if_needed()

    def on_wakeup(self, payload: Any) -> None:
        self._polling = False
        if self._socket is None:
            self._look_for_worker()
        else:
            self._write()
        self._poll_if_needed()

    def _poll_if_needed(self) -> None:
        if not self._polling and (self._socket is None or self._unsent):
            self._polling = True
            self.wakeupAfter(POLL_S)

    def _write(self) -> None:
        try:
            if self._socket and self._unsent:
                del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()  # `on_readable` is about to see the end.

    def _look_for_worker(self) -> None:
        with self._group.pid_file(self._index).open("a") as pid_file:
            try:
                fcntl.flock(pid_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._connect()
            else:
                self._replace_worker(pid_file)

    def _connect(self) -> None:
        connection = socket.socket(socket.AF_UNIX)
        connection.setblocking(False)
        if connection.connect_ex(str(hub_socket_path(Path(self._group.folder), self._name))):
            connection.close()
        else:
            self._socket, self._frames, self._unsent = connection, Frames(), bytearray()

    def _replace_worker(self, pid_file: IO[str]) -> None:
        now = time.monotonic()
        stopping = stop_file(self._group).exists()
        if self._running:
            self._running = False
            pause_s = self._backoff.after(now - self._started)
            self._restart_at = now + pause_s
            status = f" with status {self._child.wait()}" if self._child else ""
            if not stopping:
                log.error("%s exited%s; restarting it in %.1f s", self._name, status, pause_s)
        if pid_file.tell():
            # Said again while it is down, since a new hub waits to hear of every worker.
            self.send(self._hub, encode(Gone(self._holder, time.time_ns() // 1000)))
        if now >= self._restart_at and not stopping:
            self._start_worker(pid_file)

    def _start_worker(self, pid_file: IO[str]) -> None:
        self._running, self._started, self._child = True, time.monotonic(), None
        try:
            self._child = subprocess.Popen(
                self._group.command_for(self._index),
                pass_fds=[pid_file.fileno()],
                start_new_session=True,  # It outlives Thespian's process group.
            )
        except OSError as error:
            log.error("cannot start %s: %s", self._name, error)
        else:
            pid_file.truncate(0)
            pid_file.write(str(self._child.pid))
