"""One worker of several. Its supervisor runs this module with the group's config and an index."""

import asyncio
import contextlib
import gc
import logging
import os
import shutil
import signal
import socket
import sys
from pathlib import Path
from typing import cast

import msgspec
import uvloop

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.processes import is_running
from pgbaton.actors.runtime.base.slices import sliced
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.ipc.methods import answer_methods
from pgbaton.actors.runtime.ipc.rpc import MAIN, Rpc, worker_name
from pgbaton.actors.runtime.process.control import Control, OperatorState
from pgbaton.actors.runtime.process.daemon import Daemon, StartError
from pgbaton.actors.runtime.process.local_commands import LocalCommands
from pgbaton.actors.runtime.process.stopping import StopMode, StopOrder
from pgbaton.actors.runtime.stats.reports import Reports
from pgbaton.actors.runtime.trace.commands import TraceAction
from pgbaton.actors.runtime.upgrade.upgrade import LocalGeneration
from pgbaton.actors.runtime.upgrade.usage_files import UpgradeStatus
from pgbaton.actors.runtime.workers.context import WorkerContext
from pgbaton.actors.runtime.workers.desired_state import DesiredState, WorkerStartup
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig
from pgbaton.actors.runtime.workers.remote_control import RemoteControl
from pgbaton.actors.runtime.workers.services import WorkerServices
from pgbaton.actors.topology.packing import unpack
from pgbaton.actors.topology.routing import database_for
from pgbaton.actors.topology.settings import General
from pgbaton.actors.topology.steps import finish
from pgbaton.admin.compat.profiles import console_for, profile_of
from pgbaton.admin.console.grammar import Pooler, ShutDown
from pgbaton.admin.console.service import AdminConsole
from pgbaton.admin.logs.filters import set_log_filter
from pgbaton.admin.logs.reload import refresh_log
from pgbaton.admin.logs.setup import configure_logging
from pgbaton.admin.service.limits import raise_descriptor_limit

log = logging.getLogger("pgbaton.daemon")

_WATCH_S = 0.2
_LINGER_S = 0.05
_REGISTER_S = 90
# A terminal or a service manager sends these to every process, but only the main one acts.
_IGNORED_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2)


class Worker:
    _daemon: Daemon
    _generation: LocalGeneration
    _console: AdminConsole
    _desired: DesiredState

    def __init__(self, group: WorkerGroupConfig, index: int) -> None:
        self._group = group
        self._index = index
        self._rpc = Rpc(Path(group.folder), worker_name(index))
        self._started = asyncio.Event()
        self._stop_order = StopOrder()
        self._reloading = asyncio.Lock()
        self._shutdowns: list[asyncio.Task[None]] = []  # Passed on from the console.

    async def run(self) -> None:
        rpc = self._rpc
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._terminated)
        rpc.answer_with_descriptors("start", WorkerStartup, self._start)
        rpc.answer_with_descriptors("take_back", UpgradeStatus, self._take_back)
        rpc.answer("apply", DesiredState, self._apply)
        rpc.answer("lent", str | None, self._lent)
        rpc.answer("trace", TraceAction, self._trace)
        rpc.answer("stop", StopMode, self._stop)
        rpc.listen()
        await rpc.call(MAIN, "register", (self._index, os.getpid()), type(None), (), _REGISTER_S)
        watching = spawn(self._watch_main())
        await self._stop_order.wait()
        await self._daemon.stop(self._stop_order)
        await self._keep_consoles()
        await self._console.close()
        await asyncio.gather(*self._shutdowns)
        watching.cancel()
        if not is_running(self._group.main_pid):
            shutil.rmtree(rpc.folder, ignore_errors=True)

    async def _keep_consoles(self) -> None:
        """The operator may yet want to watch or hasten the stop of the other workers."""
        with contextlib.suppress(ControlError):
            while self._console.clients and self._stop_order.mode != "now":
                if await self._rpc.call(MAIN, "drained", os.getpid(), bool):
                    return
                await asyncio.sleep(_LINGER_S)

    async def _watch_main(self) -> None:
        while is_running(self._group.main_pid):
            await asyncio.sleep(_WATCH_S)
        log.error("Stopping %s, because the main process has gone", self._rpc.name)
        await self._stop("now")

    async def _start(self, worker_startup: WorkerStartup, descriptors: list[int]) -> None:
        standard_error, *listening = descriptors
        os.dup2(standard_error, sys.stderr.fileno())
        os.close(standard_error)
        desired = self._desired = worker_startup.desired
        settings = finish(unpack(desired.settings))
        configure_logging(
            worker_startup.default_log_filter,
            worker_startup.log_as_json,
            worker_startup.log_quietly,
        )
        await refresh_log(settings.general, profile_of(settings.general).log_style)
        set_log_filter(desired.log_filter)
        listeners = [socket.socket(fileno=descriptor) for descriptor in listening]
        worker = WorkerContext(self._group, self._index, self._rpc, listeners)
        trace_file = Path(worker_startup.trace_file) if worker_startup.trace_file else None
        dialect = profile_of(settings.general).dialect
        daemon = self._daemon = WorkerServices(worker, settings, trace_file, dialect).daemon
        self._generation = LocalGeneration(daemon)
        daemon.change_state(OperatorState(), desired.state)
        remote = RemoteControl(self._rpc, lambda: daemon.settings)
        daemon.login_service.console = self._console = _console_for(remote, self._shut_down)
        answer_methods(self._rpc, LocalCommands, daemon.commands)
        answer_methods(self._rpc, Reports, daemon.reports)
        if desired.upgrade is not None:
            await self._generation.follow(desired.upgrade)
        try:
            await daemon.start()
        except StartError as error:
            raise ControlError(str(error)) from None
        self._started.set()
        if worker_startup.tracing:
            try:
                await daemon.trace("start")
            except ControlError as error:
                log.warning("%s is not being traced: %s", self._rpc.name, error)

    async def _apply(self, desired: DesiredState) -> None:
        await self._started.wait()
        daemon, before = self._daemon, self._desired
        if desired.version <= before.version:
            return
        self._desired = desired
        set_log_filter(desired.log_filter)
        daemon.change_state(before.state, desired.state)
        if desired.upgrade is not None:
            await self._generation.follow(desired.upgrade)
        if desired.reloads != before.reloads:
            async with self._reloading:
                settings = await sliced(unpack(self._desired.settings, daemon.settings))
                await daemon.configure(settings)
                await refresh_log(settings.general, profile_of(settings.general).log_style)
        for name, count in desired.reconnects.items():
            if count != before.reconnects.get(name) and database_for(daemon.settings, name):
                await daemon.reconnect([name])

    async def _take_back(self, status: UpgradeStatus, descriptors: list[int]) -> None:
        await self._started.wait()
        await self._generation.take_back(
            status, [socket.socket(fileno=each) for each in descriptors]
        )

    def _shut_down(self, mode: StopMode = "default") -> None:
        async def pass_on() -> None:
            try:
                await self._rpc.call(MAIN, "shutdown", mode, type(None))
            except ControlError as error:
                log.warning("SHUTDOWN did not reach the main process: %s", error)

        self._shutdowns.append(spawn(pass_on()))

    async def _lent(self, database: str | None) -> int:
        await self._started.wait()
        return await self._daemon.lent(database)

    async def _trace(self, action: TraceAction) -> list[str]:
        await self._started.wait()
        return await self._daemon.trace(action)

    async def _stop(self, mode: StopMode) -> None:
        self._stop_order.give(mode)

    def _terminated(self) -> None:
        """systemd signals every process, and a worker must be as patient as the main one."""
        general = self._daemon.settings.general if self._started.is_set() else General()
        self._stop_order.give(profile_of(general).stop_signals[signal.SIGTERM])


def _console_for(main: RemoteControl, shut_down: ShutDown) -> AdminConsole:
    async def reload() -> list[str]:
        return await main.call("reload", None, list[str])

    async def set_filter(text: str) -> None:
        await main.call("log_filter", text, type(None))

    async def upgrade() -> None:
        await main.call("upgrade", None, type(None))

    async def set_setting(key: str, value: str) -> list[str]:
        return await main.call("set", (key, value), list[str])

    return console_for(
        Pooler(
            cast(Control, main),
            reload,
            shut_down,
            set_log_filter=set_filter,
            upgrade=upgrade,
            set_setting=set_setting,
        )
    )


def main() -> None:
    for number in _IGNORED_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    group, index = msgspec.json.decode(sys.argv[1], type=WorkerGroupConfig), int(sys.argv[2])
    raise_descriptor_limit()
    try:
        gc.freeze()  # No collection need ever walk the modules.
        uvloop.run(Worker(group, index).run())
    except (ControlError, OSError) as error:
        sys.exit(f"pgbaton: {worker_name(index)} cannot start: {error}")


if __name__ == "__main__":
    main()
