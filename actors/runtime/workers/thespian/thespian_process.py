"""The process that starts Thespian and replaces its actors. It holds no client's socket.

Its argument is a descriptor, on which it reads the key and the config, and then reports.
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
    ActorConfig,
    Logged,
    RunningActors,
    Start,
    encode,
)
from pgbaton.actors.runtime.workers.thespian.hub import Hub
from pgbaton.actors.runtime.workers.thespian.supervisor import WorkerSupervisor

log = logging.getLogger("pgbaton.daemon")

_START_TIMEOUT_S = 20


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


class ThespianProcess:
    def __init__(self, config: ActorConfig, channel: socket.socket) -> None:
        self._config = config
        self._channel = channel
        self._actors: dict[str, tuple[type, int]] = {"hub": (Hub, 0)}
        for index in range(config.group.workers):
            self._actors[f"supervisor-{index}"] = (WorkerSupervisor, index)
        self._pids: dict[str, int] = {"launcher": os.getpid()}
        self._exits = select.poll()
        self._watched: dict[int, tuple[str, float]] = {}  # By pidfd: the name, and since when.
        capabilities: dict[str, object] = {
            "Admin Port": config.admin_port,
            "node": config.group.node,
            "Process Startup Method": "fork",  # Any other would leave the containment behind.
        }
        if cluster := config.group.cluster:
            admins = [f"{host}:{port}" for _, (host, port) in sorted(cluster.nodes.items())]
            capabilities["Convention Address.IPv4"] = admins
        for port in (config.admin_port, config.hub_port):
            # Thespian would take whatever listens there for its own admin, or wait and not say why.
            socket.create_server((config.host, port)).close()
        self._system = ActorSystem("multiprocTCPBase", capabilities, self._log_setup())

    def run(self) -> None:
        """Returns when Thespian's admin dies, without which no actor can be replaced."""
        backoff = Backoff()
        for name in self._actors:
            self._start_actor(name)
        while True:
            self._channel.send(encode(RunningActors(self._pids)))
            descriptor = self._exits.poll()[0][0]
            self._exits.unregister(descriptor)
            os.close(descriptor)
            name, since = self._watched.pop(descriptor)
            log.error("Thespian's %s exited; replacing it", name)
            if name == ADMIN:
                return
            time.sleep(backoff.after(time.monotonic() - since))
            self._start_actor(name)

    def _start_actor(self, name: str) -> None:
        actor_class, index = self._actors[name]
        actor = self._system.createActor(actor_class)
        answer = self._system.ask(actor, encode(Start(self._config, index)), _START_TIMEOUT_S)
        if not isinstance(answer, tuple):
            raise TimeoutError(f"the {name} did not start")
        self._watch(name, answer[0])
        if ADMIN not in self._pids:
            self._watch(ADMIN, answer[1])

    def _watch(self, name: str, pid: int) -> None:
        descriptor = pidfd_open(pid)
        self._pids[name] = pid
        self._watched[descriptor] = (name, time.monotonic())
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
    key, config = msgspec.msgpack.decode(channel.recv(PACKET_LIMIT), type=tuple[bytes, ActorConfig])
    logging.getLogger().addHandler(ToMain(channel))
    logging.getLogger("pgbaton").setLevel(logging.DEBUG)  # The main process filters.
    try:
        contain(key, config.host, {Hub.__name__: config.hub_port}, channel)
        ThespianProcess(config, channel).run()
    except UnknownThespian as error:
        log.error("%s", error)
    except (ActorSystemException, OSError) as error:
        log.error("Thespian failed on %s:%d: %s", config.host, config.admin_port, error)
    os._exit(1)  # Thespian's exit handlers would wait for actors that are gone.


if __name__ == "__main__":
    main()
