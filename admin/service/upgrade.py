"""UPGRADE in the main process: starts the installed code, and hands over to it or carries on."""

import asyncio
import logging
import math
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import msgspec

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn, until
from pgbaton.actors.runtime.upgrade import packing
from pgbaton.actors.runtime.upgrade.usage_files import UpgradeStatus, Usage, UsageFiles
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.logs.filters import log_filter
from pgbaton.admin.service import systemd
from pgbaton.admin.service.handoff import (
    READY,
    STOPPING,
    VARIABLE,
    UpgradeHandoff,
    listening_keys,
    sockets_of,
)
from pgbaton.admin.service.lifecycle import Lifecycle
from pgbaton.admin.service.pid_file import pass_on
from pgbaton.admin.service.successor import Successor
from pgbaton.admin.web.http import HttpServer

log = logging.getLogger("pgbaton")

_START_S = 90
_EXIT_S = 5
_POLL_S = 0.2
UPGRADE_LIMIT_S = _START_S + 4 * _EXIT_S  # By when UPGRADE has been answered.


class Service(Protocol):
    """A daemon on its own, or the main process of several."""

    listeners: Sequence[socket.socket]
    owns_socket_file: bool

    @property
    def settings(self) -> Settings: ...


class Generation(Protocol):
    """Its processes, as an upgrade directs them."""

    async def inherit(self, status: UpgradeStatus, paused: list[str]) -> None:
        """Before it starts."""

    async def follow(self, status: UpgradeStatus) -> None:
        """Once "leaving", it accepts no more connections."""

    async def take_back(self, status: UpgradeStatus, listeners: Sequence[socket.socket]) -> None:
        """Undoes "leaving"."""


class Upgrades:
    def __init__(
        self, service: Service, generation: Generation, lifecycle: Lifecycle, pid_file: Path | None
    ) -> None:
        self._pid_file = pid_file
        self._service = service
        self._generation = generation
        self._lifecycle = lifecycle
        self._handoff: UpgradeHandoff | None = None
        self._web: HttpServer | None = None
        self._folder = ""  # Of the latest upgrade; it exists until that is over.

    async def inherit(self, handoff: UpgradeHandoff | None) -> None:
        if handoff is not None:
            self._handoff, self._folder = handoff, handoff.folder
            self._service.listeners = sockets_of(handoff.listeners)
            self._service.owns_socket_file = False  # Until it is certain to succeed.
            await self._generation.inherit(UpgradeStatus(self._folder, "new"), handoff.paused)
            for name in handoff.disabled:
                await self._lifecycle.control.set_disabled(name, True)

    def ready(self, web: HttpServer | None) -> None:
        self._web = web
        self._lifecycle.start_successor = self._upgrade
        if self._handoff is None:
            systemd.notify("READY=1")
        else:
            self._service.owns_socket_file = True
            self._handoff.answer(READY)
            spawn(self._announce_stop(self._handoff))

    async def _announce_stop(self, handoff: UpgradeHandoff) -> None:
        await self._lifecycle.stop_order.wait()
        handoff.answer(STOPPING)

    def close(self) -> None:
        """Once every backend is closed."""
        if self._lifecycle.superseded:
            self._remove_usage_files()

    def _remove_usage_files(self) -> None:
        if self._folder:
            UsageFiles(self._folder).remove()

    async def _upgrade(self) -> None:
        if self._service.settings.cluster:
            text = "UPGRADE is not available in a cluster; restart the nodes one at a time"
            raise ControlError(text, "0A000")
        if self._folder and Path(self._folder).exists():
            raise ControlError("the process before this one still serves clients", "55006")
        successor = Successor()
        try:
            self._folder = tempfile.mkdtemp(prefix="pgbaton-upgrade-")
            await self._generation.follow(UpgradeStatus(self._folder, "serving"))
            pid = await self._start_successor(successor)
        except (ControlError, OSError) as error:
            successor.close()
            self._remove_usage_files()
            raise ControlError(f"the upgrade failed, and nothing has changed: {error}") from None
        self._put_in_charge(pid)
        log.info("Upgraded: handing over to pid=%d", pid)
        if self._web is not None:
            self._web.stop_listening()
        try:
            await self._generation.follow(UpgradeStatus(self._folder, "leaving"))
        finally:
            spawn(self._drain(successor))

    def _put_in_charge(self, pid: int) -> None:
        if self._pid_file is not None:
            pass_on(self._pid_file, pid)
        systemd.hand_over(pid)
        self._lifecycle.superseded = pid != os.getpid()
        self._service.owns_socket_file = pid == os.getpid()

    async def _start_successor(self, successor: Successor) -> int:
        service = self._service
        state = await self._lifecycle.control.state()
        if state.suspended:
            raise ControlError("the pooler is suspended; RESUME first")
        listeners = [each.fileno() for each in service.listeners]
        web_listeners = self._web.descriptors() if self._web else []
        with successor.open(listeners, web_listeners) as theirs:
            given = UpgradeHandoff(
                version=packing.VERSION,
                answer_to=theirs.fileno(),
                folder=self._folder,
                listeners=listeners,
                web_listeners=web_listeners,
                listening=listening_keys(service.settings),
                paused=sorted(state.paused),
                disabled=sorted(state.disabled),
                log_filter=log_filter(),
            )
            process = successor.process = subprocess.Popen(
                [sys.executable, *sys.orig_argv[1:]],
                env=os.environ | {VARIABLE: msgspec.json.encode(given).decode()},
                pass_fds=(given.answer_to, *given.listeners, *given.web_listeners),
            )
            theirs.close()
            try:
                async with asyncio.timeout(_START_S):
                    answer = await asyncio.get_running_loop().sock_recv(successor.channel, 4096)
                failure = answer.decode(errors="replace")
            except TimeoutError:
                failure = f"the new process was not ready within {_START_S} s"
            except BaseException:  # We are stopping, and leave no orphan.
                process.kill()
                self._remove_usage_files()
                raise
        if failure == READY:
            if self._lifecycle.stop_order.given:
                failure = "the pooler is shutting down"
            elif state != await self._lifecycle.control.state():
                failure = "PAUSE or RESUME, or the like, came while the new process was starting"
            else:
                return process.pid
            process.terminate()
        if not await until(lambda: process.poll() is not None, _EXIT_S):
            process.kill()
            await until(lambda: process.poll() is not None, _EXIT_S)
        status = process.returncode
        raise ControlError(failure or f"the new process ended with status {status}; see the log")

    async def _drain(self, successor: Successor) -> None:
        """Stops this generation once it is empty, unless the new process dies first."""
        limit_s = self._service.settings.general.upgrade_timeout / 1000
        loop, lifecycle = asyncio.get_running_loop(), self._lifecycle
        deadline = loop.time() + (limit_s or math.inf)
        while True:
            await asyncio.sleep(_POLL_S)
            if lifecycle.stop_order.given:
                successor.close()
            if successor.has_died():
                await self._take_back(successor)
                return
            if loop.time() >= deadline:
                lifecycle.stop("upgrade_timeout")
            elif self._all_usages(lambda usage: usage.stage == "new" or _is_drained(usage)):
                lifecycle.stop("the end of the upgrade")

    def _all_usages(self, condition: Callable[[Usage], bool]) -> bool:
        try:
            return all(map(condition, UsageFiles(self._folder).usages()))
        except FileNotFoundError:
            return True  # Our workers have died.
        except OSError:
            return False

    async def _take_back(self, successor: Successor) -> None:
        pid, status = successor.process.pid, successor.process.returncode
        log.error("The new process, pid=%d, ended with status %d; serving again", pid, status)
        listeners, web_listeners = successor.take_listeners()
        self._put_in_charge(os.getpid())
        try:
            await self._generation.take_back(UpgradeStatus(self._folder, "serving"), listeners)
        except ControlError as error:
            log.error("Not every worker serves again: %s", error)
        try:
            for listener in web_listeners:
                assert self._web is not None
                await self._web.start_on(listener)
            # The backends of its workers count against the caps until those have gone too.
            while not self._all_usages(lambda usage: usage.stage != "new"):
                await asyncio.sleep(_POLL_S)
        finally:
            self._remove_usage_files()


def _is_drained(usage: Usage) -> bool:
    return usage.stage == "leaving" and not usage.clients
