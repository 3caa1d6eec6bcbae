"""Starts and stops Thespian for the main process. It runs only in other processes."""

import asyncio
import contextlib
import logging
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.base.views import CapView
from pgbaton.actors.runtime.io.listeners import StartError
from pgbaton.actors.runtime.io.pidfd import pidfd_open
from pgbaton.actors.runtime.ipc.rpc import MAIN, ProcessUnreachable, Rpc
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig
from pgbaton.actors.runtime.workers.hub_rpc_server import HUB
from pgbaton.actors.runtime.workers.thespian.backoff import Backoff
from pgbaton.actors.runtime.workers.thespian.control_messages import (
    ADMIN,
    PACKET_LIMIT,
    ActorConfig,
    Logged,
    RunningActors,
    decode,
    encode,
    stop_file,
)

log = logging.getLogger("pgbaton.daemon")

LOOPBACK = "127.0.0.1"
_LAUNCHER = (sys.executable, "-m", "pgbaton.actors.runtime.workers.thespian.thespian_process")
_EXIT_TIMEOUT_S = 5


def _free_ports() -> tuple[int, int]:
    with socket.create_server((LOOPBACK, 0)) as one, socket.create_server((LOOPBACK, 0)) as two:
        return one.getsockname()[1], two.getsockname()[1]


class ThespianHandle:
    def __init__(self, group: WorkerGroupConfig, cluster_key: bytes | None = None) -> None:
        self._cluster_key = cluster_key
        self.group = group
        self.pids: dict[str, int] = {}  # Of the launcher, the admin, the hub and the supervisors.
        self._group: int | None = None  # The process group of all of those but the launcher.
        self._rpc = Rpc(Path(group.folder), MAIN)
        self._caps: list[CapView] = []
        self._running_actors = asyncio.Event()
        self._stopping = asyncio.Event()
        self._running: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Returns once every worker has been started. Raises StartError."""
        self._running = spawn(self._keep_running())
        started = asyncio.ensure_future(self._running_actors.wait())
        try:
            await asyncio.wait([started, self._running], return_when=asyncio.FIRST_COMPLETED)
        finally:
            started.cancel()
        if not self._running_actors.is_set():
            raise StartError("Thespian did not start; the log has the cause")

    async def caps(self) -> list[CapView]:
        """As last seen, while the hub is being replaced."""
        with contextlib.suppress(ProcessUnreachable):
            self._caps = await self._rpc.call(HUB, "caps", None, list[CapView])
        return self._caps

    async def stop_restarting(self) -> None:
        with contextlib.suppress(FileNotFoundError):  # Without the folder, none was started.
            stop_file(self.group).touch()

    async def resume_restarting(self) -> None:
        stop_file(self.group).unlink(missing_ok=True)

    async def stop(self) -> None:
        self._stopping.set()
        if self._running is not None:
            await self._running

    def _config(self) -> tuple[bytes, ActorConfig]:
        if cluster := self.group.cluster:
            host, admin_port = cluster.nodes[self.group.node]
            hub_port = cluster.hub_of(self.group.node)[1]
        else:
            host, (admin_port, hub_port) = LOOPBACK, _free_ports()
        config = ActorConfig(group=self.group, host=host, admin_port=admin_port, hub_port=hub_port)
        return self._cluster_key or secrets.token_bytes(32), config

    async def _keep_running(self) -> None:
        backoff = Backoff()
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                await self._run_once()
            except OSError as error:
                log.error("cannot start Thespian: %s", error)
            if not self._running_actors.is_set():
                return
            await self._rest(backoff.after(time.monotonic() - began))

    async def _rest(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), seconds)

    async def _run_once(self) -> None:
        """Each of Thespian's processes holds the channel's far end, and exits when ours closes."""
        channel, far_end = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with channel:
            with far_end:
                channel.send(encode(self._config()))
                launcher = subprocess.Popen(
                    [*_LAUNCHER, str(far_end.fileno())],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[far_end.fileno()],
                    start_new_session=True,  # A terminal's signals are for the main process.
                )
            channel.setblocking(False)
            listening = spawn(self._listen(channel))
            try:
                await self._stop_or_exit(launcher.pid)
                channel.shutdown(socket.SHUT_WR)
                await asyncio.wait([listening], timeout=_EXIT_TIMEOUT_S)
            finally:
                group, self._group = self._group, None
                if group is not None and not listening.done():  # Some are frozen.
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(group, signal.SIGKILL)
                listening.cancel()
                launcher.kill()
                launcher.wait()
                await asyncio.wait([listening])

    async def _stop_or_exit(self, pid: int) -> None:
        loop, exited, descriptor = asyncio.get_running_loop(), asyncio.Event(), pidfd_open(pid)
        loop.add_reader(descriptor, exited.set)
        waits = [asyncio.ensure_future(each.wait()) for each in (exited, self._stopping)]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()
            loop.remove_reader(descriptor)
            os.close(descriptor)

    async def _listen(self, channel: socket.socket) -> None:
        with contextlib.suppress(ConnectionError):
            while packet := await asyncio.get_running_loop().sock_recv(channel, PACKET_LIMIT):
                message = decode(packet)
                if isinstance(message, Logged):
                    logging.getLogger(message.logger).log(message.level, "%s", message.text)
                elif isinstance(message, RunningActors):
                    self.pids = message.pids
                    with contextlib.suppress(ProcessLookupError):
                        self._group = self._group or os.getpgid(message.pids[ADMIN])
                    self._running_actors.set()
