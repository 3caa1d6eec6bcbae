"""UPGRADE in the main process: starts the installed code, and hands over to it or carries on."""

import asyncio
import logging
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import msgspec

from pgbaton.actors.runtime.control import ControlError
from pgbaton.actors.runtime.daemon import until
from pgbaton.actors.runtime.handover import packing
from pgbaton.actors.runtime.handover.ledger import Handover, Ledger
from pgbaton.actors.runtime.leases.teardown import spawn
from pgbaton.actors.runtime.levers.terms import Levers
from pgbaton.actors.settings import Settings
from pgbaton.admin import systemd
from pgbaton.admin.inheritance import READY, VARIABLE, Inheritance, listening_keys, sockets_of
from pgbaton.admin.lifecycle import Lifecycle
from pgbaton.admin.logs import log_filter
from pgbaton.admin.process.pid_file import pass_on
from pgbaton.admin.web.http import HttpServer

log = logging.getLogger("pgbaton")

_START_S = 90
_EXIT_S = 5
_POLL_S = 0.2
UPGRADE_LIMIT_S = _START_S + 4 * _EXIT_S  # By when UPGRADE has been answered.


class Generation(Protocol):
    """A daemon on its own, or the foreman of several."""

    listeners: Sequence[socket.socket]
    owns_socket_file: bool

    @property
    def settings(self) -> Settings: ...

    @property
    def levers(self) -> Levers: ...

    async def inherit(self, handover: Handover, paused: list[str]) -> None:
        """Before it starts."""

    async def follow(self, handover: Handover) -> None:
        """Once "leaving", it accepts no more connections."""


class Upgrades:
    def __init__(self, generation: Generation, lifecycle: Lifecycle, pid_file: Path | None) -> None:
        self._pid_file = pid_file
        self._generation = generation
        self._lifecycle = lifecycle
        self._inheritance: Inheritance | None = None
        self._web: HttpServer | None = None
        self._folder = ""  # Of the latest upgrade; it exists until that is over.

    async def inherit(self, inheritance: Inheritance | None) -> None:
        if inheritance is not None:
            self._inheritance, self._folder = inheritance, inheritance.folder
            self._generation.listeners = sockets_of(inheritance.listeners)
            self._generation.owns_socket_file = False  # Until it is certain to succeed.
            await self._generation.inherit(Handover(self._folder, "new"), inheritance.paused)
            for name in inheritance.disabled:
                await self._generation.levers.flip("disabled", name, True)

    def ready(self, web: HttpServer | None) -> None:
        self._web = web
        self._lifecycle.start_successor = self._upgrade
        if self._inheritance is None:
            systemd.notify("READY=1")
        else:
            self._generation.owns_socket_file = True
            self._inheritance.answer(READY)

    def close(self) -> None:
        """Once every backend is closed."""
        if self._lifecycle.superseded:
            shutil.rmtree(self._folder, ignore_errors=True)

    async def _upgrade(self) -> None:
        generation = self._generation
        if generation.settings.cluster:
            text = "UPGRADE is not available in a cluster; restart the nodes one at a time"
            raise ControlError(text, "0A000")
        if self._folder and Path(self._folder).exists():
            raise ControlError("the process before this one still serves clients", "55006")
        try:
            self._folder = tempfile.mkdtemp(prefix="pgbaton-upgrade-")
            await generation.follow(Handover(self._folder, "serving"))
            pid = await self._start_successor()
        except (ControlError, OSError) as error:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise ControlError(f"the upgrade failed, and nothing has changed: {error}") from None
        if self._pid_file is not None:
            pass_on(self._pid_file, pid)
        systemd.hand_over(pid)
        self._lifecycle.superseded = True
        generation.owns_socket_file = False
        log.info("Upgraded: handing over to pid=%d", pid)
        if self._web is not None:
            self._web.stop_listening()
        try:
            await generation.follow(Handover(self._folder, "leaving"))
        finally:
            spawn(self._stop_when_empty())

    async def _start_successor(self) -> int:
        generation = self._generation
        switches = await generation.levers.switches()
        if switches.suspended:
            raise ControlError("the pooler is suspended; RESUME first")
        ours, theirs = socket.socketpair()
        with ours, theirs:
            given = Inheritance(
                version=packing.VERSION,
                answer_to=theirs.fileno(),
                folder=self._folder,
                listeners=[each.fileno() for each in generation.listeners],
                web_listeners=self._web.descriptors() if self._web else [],
                listening=listening_keys(generation.settings),
                paused=sorted(switches.paused),
                disabled=sorted(switches.disabled),
                log_filter=log_filter(),
            )
            process = subprocess.Popen(
                [sys.executable, *sys.orig_argv[1:]],
                env=os.environ | {VARIABLE: msgspec.json.encode(given).decode()},
                pass_fds=(given.answer_to, *given.listeners, *given.web_listeners),
            )
            theirs.close()
            ours.setblocking(False)
            try:
                async with asyncio.timeout(_START_S):
                    answer = await asyncio.get_running_loop().sock_recv(ours, 4096)
                failure = answer.decode(errors="replace")
            except TimeoutError:
                failure = f"the new process was not ready within {_START_S} s"
            except BaseException:  # We are stopping, and leave no orphan.
                process.kill()
                shutil.rmtree(self._folder, ignore_errors=True)
                raise
        if failure == READY:
            if self._lifecycle.stop_order.given:
                failure = "the pooler is shutting down"
            elif switches != await generation.levers.switches():
                failure = "PAUSE or RESUME, or the like, came while the new process was starting"
            else:
                return process.pid
            process.terminate()
        if not await until(lambda: process.poll() is not None, _EXIT_S):
            process.kill()
            await until(lambda: process.poll() is not None, _EXIT_S)
        status = process.returncode
        raise ControlError(failure or f"the new process ended with status {status}; see the log")

    async def _stop_when_empty(self) -> None:
        limit_s = self._generation.settings.general.upgrade_timeout / 1000
        loop, ledger = asyncio.get_running_loop(), Ledger(self._folder)
        deadline = loop.time() + limit_s
        while not limit_s or loop.time() < deadline:
            await asyncio.sleep(_POLL_S)
            try:
                old = [page for page in ledger.pages() if page.role != "new"]
            except FileNotFoundError:
                old = []  # Our workers have died.
            except OSError:
                continue
            if all(page.role == "leaving" and not page.clients for page in old):
                self._lifecycle.stop("the end of the upgrade")
                return
        self._lifecycle.stop("upgrade_timeout")
