"""The process that starts Thespian and replaces its actors. It holds no client's socket.

Its argument is a descriptor, on which it reads the key and the script, and then reports.
"""

import contextlib
import logging
import os
import select
import socket
import sys
import time
from typing import Any

import msgspec
from thespian.actors import ActorSystem, ActorSystemException

from pgbaton.actors.runtime.io.pidfd import pidfd_open
from pgbaton.actors.runtime.workers.thespian.backoff import Backoff
from pgbaton.actors.runtime.workers.thespian.containment import UnknownThespian, contain
from pgbaton.actors.runtime.workers.thespian.control_messages import (
    ADMIN,
    PACKET_LIMIT,
    Cast,
    Cue,
    Logged,
    Script,
    encode,
)
from pgbaton.actors.runtime.workers.thespian.hub import Hub
from pgbaton.actors.runtime.workers.thespian.supervisor import Supervisor

log = logging.getLogger("pgbaton.daemon")

_CUE_TIMEOUT_S = 20


class ToMain(logging.Handler):
    def __init__(self, channel: socket.socket) -> None:
        super().__init__()
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        # Some of Thespian's own formats do not match their arguments.
        with contextlib.suppress(OSError, TypeError, ValueError):
            name = record.name if record.name.startswith("pgbaton.") else log.name
            line = Logged(name, record.levelno, self.format(record)[: PACKET_LIMIT // 8])
            self._channel.send(encode(line), socket.MSG_DONTWAIT)


class Director:
    def __init__(self, script: Script, channel: socket.socket) -> None:
        self._script = script
        self._channel = channel
        self._parts: dict[str, tuple[type, int]] = {"hub": (Hub, 0)}
        for index in range(script.charter.workers):
            self._parts[f"supervisor-{index}"] = (Supervisor, index)
        self._pids: dict[str, int] = {"director": os.getpid()}
        self._exits = select.poll()
        self._watched: dict[int, tuple[str, float]] = {}  # By pidfd: the part, and since when.
        capabilities: dict[str, object] = {
            "Admin Port": script.admin_port,
            "node": script.charter.node,
            "Process Startup Method": "fork",  # Any other would leave the containment behind.
        }
        if cluster := script.charter.cluster:
            admins = [f"{host}:{port}" for _, (host, port) in sorted(cluster.nodes.items())]
            capabilities["Convention Address.IPv4"] = admins
        for port in (script.admin_port, script.hub_port):
            # Thespian would take whatever listens there for its own admin, or wait and not say why.
            socket.create_server((script.host, port)).close()
        self._system = ActorSystem("multiprocTCPBase", capabilities, self._log_setup())

    def run(self) -> None:
        """Returns when Thespian's admin dies, without which no actor can be replaced."""
        backoff = Backoff()
        for part in self._parts:
            self._fill(part)
        while True:
            self._channel.send(encode(Cast(self._pids)))
            descriptor = self._exits.poll()[0][0]
            self._exits.unregister(descriptor)
            os.close(descriptor)
            part, since = self._watched.pop(descriptor)
            log.error("Thespian's %s exited; replacing it", part)
            if part == ADMIN:
                return
            time.sleep(backoff.after(time.monotonic() - since))
            self._fill(part)

    def _fill(self, part: str) -> None:
        actor_class, index = self._parts[part]
        actor = self._system.createActor(actor_class)
        answer = self._system.ask(actor, encode(Cue(self._script, index)), _CUE_TIMEOUT_S)
        if not isinstance(answer, tuple):
            raise TimeoutError(f"the {part} did not start")
        self._watch(part, answer[0])
        if ADMIN not in self._pids:
            self._watch(ADMIN, answer[1])

    def _watch(self, part: str, pid: int) -> None:
        descriptor = pidfd_open(pid)
        self._pids[part] = pid
        self._watched[descriptor] = (part, time.monotonic())
        self._exits.register(descriptor, select.POLLIN)

    def _log_setup(self) -> dict[str, Any]:
        return {
            "version": 1,
            "disable_existing_loggers": False,
            "handlers": {"main": {"()": lambda: ToMain(self._channel)}},
            "root": {"level": "WARNING", "handlers": ["main"]},
        }


def main() -> None:
    channel = socket.socket(fileno=int(sys.argv[1]))
    key, script = msgspec.msgpack.decode(channel.recv(PACKET_LIMIT), type=tuple[bytes, Script])
    logging.getLogger().addHandler(ToMain(channel))
    logging.getLogger("pgbaton").setLevel(logging.DEBUG)  # The main process filters.
    try:
        contain(key, script.host, {Hub.__name__: script.hub_port}, channel)
        Director(script, channel).run()
    except UnknownThespian as error:
        log.error("%s", error)
    except (ActorSystemException, OSError) as error:
        log.error("Thespian failed on %s:%d: %s", script.host, script.admin_port, error)
    os._exit(1)  # Thespian's exit handlers would wait for actors that are gone.


if __name__ == "__main__":
    main()
