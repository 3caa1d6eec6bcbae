"""The main process of a host with several workers: starts them, and commands them as one."""

import asyncio
import contextlib
import logging
import math
import os
import secrets
import shutil
import signal
import socket
import sys
import tempfile
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Sequence
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from msgspec.structs import replace

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn, until
from pgbaton.actors.runtime.io.listeners import StartError, open_listeners, remove_unix_socket
from pgbaton.actors.runtime.ipc.methods import answer_methods, signature_of
from pgbaton.actors.runtime.ipc.rpc import MAIN, ProcessUnreachable, Rpc, worker_name
from pgbaton.actors.runtime.process.control import Control, OperatorState
from pgbaton.actors.runtime.process.daemon import announce, certificates_for_reload
from pgbaton.actors.runtime.process.local_commands import LocalCommands
from pgbaton.actors.runtime.process.stopping import StopMode, StopOrder
from pgbaton.actors.runtime.proxy.dialect import Dialect
from pgbaton.actors.runtime.stats.periods import period_passed
from pgbaton.actors.runtime.stats.reports import Reports
from pgbaton.actors.runtime.tls.certificates import TlsConfigError
from pgbaton.actors.runtime.tls.policy import read_certificates
from pgbaton.actors.runtime.trace.commands import TraceAction
from pgbaton.actors.runtime.upgrade.usage_files import UpgradeStatus, UsageFiles
from pgbaton.actors.runtime.workers.cluster.node import take_part
from pgbaton.actors.runtime.workers.cluster_plan import key_for, plan_cluster
from pgbaton.actors.runtime.workers.desired_state import DesiredState, WorkerStartup, trace_file_of
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig
from pgbaton.actors.runtime.workers.hub_rpc_client import HubRpcClient
from pgbaton.actors.runtime.workers.merged_stats import MergedStats
from pgbaton.actors.runtime.workers.thespian.handle import ThespianHandle
from pgbaton.actors.runtime.workers.worker_registry import WorkerRegistry
from pgbaton.actors.topology.packing import pack
from pgbaton.actors.topology.routing import still_served
from pgbaton.actors.topology.settings import General, Settings
from pgbaton.actors.topology.steps import finish

log = logging.getLogger("pgbaton.daemon")

_P = ParamSpec("_P")
_T = TypeVar("_T")
_START_S = 60
_EXIT_S = 5  # Beyond the time that the settings give a worker to stop.


def worker_count(general: General) -> int:
    return len(os.sched_getaffinity(0)) if general.workers == "auto" else general.workers


class MainProcess:
    """Implements `control.Processes`. Must be made inside the event loop."""

    def __init__(
        self,
        settings: Settings,
        trace_file: Path | None,
        log_filter: str,
        log_as_json: bool,
        log_quietly: bool,
        dialect: Dialect,
    ) -> None:
        self.group = WorkerGroupConfig(
            folder=str(Path(tempfile.gettempdir(), f"pgbaton-{secrets.token_hex(6)}")),
            main_pid=os.getpid(),
            workers=worker_count(settings.general),
            node=settings.cluster.node if settings.cluster else secrets.token_hex(6),
            cluster=plan_cluster(settings, worker_count(settings.general)),
        )
        self.rpc = Rpc(Path(self.group.folder), MAIN)
        self.running_workers = WorkerRegistry(
            self.rpc, lambda index: self.reports.worker_left(index)
        )
        self.thespian_handle = ThespianHandle(
            self.group, key_for(settings.cluster, "frames") if settings.cluster else None
        )
        self._hub = HubRpcClient(self.rpc, trace_file)
        self.reports: MergedStats = MergedStats(
            self.running_workers,
            self.group.workers,
            self.thespian_handle.caps,
            lambda: self._stopping,
        )
        self.listeners: Sequence[socket.socket] = ()
        self.owns_socket_file = True
        self.settings = settings
        self._desired = DesiredState(settings=pack(settings), log_filter=log_filter)
        self._dialect = dialect
        self._all_applied = True
        self._log_as_json = log_as_json
        self._log_quietly = log_quietly
        self._default_log_filter = log_filter
        self._trace_file = trace_file
        self._tracing = False
        self._worker_startups: Counter[int] = Counter()
        self._start_failure = ""
        self._stopping = False
        self._drained: set[int] | None = None  # The pids with no clients left, during a stop.
        self._period_callbacks: list[Callable[[], None]] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        try:
            finish(read_certificates(self.settings.general, self.settings.pools.values()))
        except TlsConfigError as error:
            raise StartError(str(error)) from None
        self.listeners = self.listeners or open_listeners(
            self.settings.general, dual_stack=self._dialect.dual_stack
        )
        try:
            await self._start_workers()
        except BaseException:
            await self.stop(StopOrder("now"))
            raise
        self._tasks = [spawn(self._count_periods()), spawn(self._repeat_desired_state())]
        if (cluster := self.settings.cluster) and (plan := self.group.cluster):
            part = take_part(lambda: self.settings, cluster, plan.rules, self.running_workers)
            self._tasks.append(spawn(part))
        announce(self.listeners, self._dialect)

    async def _start_workers(self) -> None:
        answer_methods(self.rpc, Control, Control(self))
        answer_methods(self.rpc, Reports, self.reports)
        self.rpc.answer("register", tuple[int, int], lambda who: self._start_worker(*who))
        self.rpc.answer("drained", int, self._may_exit)
        try:
            self.rpc.folder.mkdir(mode=0o700)
            self.rpc.listen()
        except OSError as error:
            raise StartError(f"cannot make sockets in {self.rpc.folder}: {error}") from None
        try:
            await self.thespian_handle.start()
            await self._configure_hub()
        except (OSError, ControlError) as error:
            raise StartError(str(error)) from None
        wanted, begun = self.group.workers, self.running_workers.serving
        await until(lambda: len(begun) == wanted or bool(self._start_failure), _START_S)
        if self._start_failure or len(begun) < wanted:
            raise StartError(
                self._start_failure or f"only {len(begun)} of {wanted} workers started"
            )

    async def _start_worker(self, index: int, pid: int) -> None:
        if self._stopping or not self.listeners:
            raise ControlError("the pooler is shutting down", "57P03")
        name = worker_name(index)
        self._worker_startups[index] += 1
        worker_startup = WorkerStartup(
            desired=self._desired,
            log_as_json=self._log_as_json,
            log_quietly=self._log_quietly,
            default_log_filter=self._default_log_filter,
            trace_file=trace_file_of(self._trace_file, name, self._worker_startups[index]),
            tracing=self._tracing,
        )
        descriptors = [sys.stderr.fileno(), *(each.fileno() for each in self.listeners)]
        # Listed first, so that no command given while it starts passes it by.
        self.running_workers.add(index, pid)
        try:
            await self.rpc.call(name, "start", worker_startup, type(None), descriptors, _START_S)
        except ControlError as error:
            self._start_failure = str(error)
            raise
        self.running_workers.serving.add(pid)
        log.info("Started %s, pid=%d", name, pid)

    async def _may_exit(self, pid: int) -> bool:
        """A worker keeps its console sessions for as long as another has clients."""
        if self._drained is None:
            return True
        self._drained.add(pid)
        return self._drained.issuperset(self.running_workers.running().values())

    async def stop(self, order: StopOrder) -> None:
        if not order.given:
            order.give("default")
        self._stopping, self._drained = True, set()
        general = self.settings.general
        for listener in self.listeners:
            listener.close()
        if self.owns_socket_file:
            remove_unix_socket(general)
        try:
            if self.rpc.folder.is_dir():
                await self.thespian_handle.stop_restarting()
            await self._stop_workers(general, order)
        finally:
            for task in self._tasks:
                task.cancel()
            await self._hub.close()
            await self.thespian_handle.stop()
            self.rpc.close()
            shutil.rmtree(self.rpc.folder, ignore_errors=True)

    async def _stop_workers(self, general: General, order: StopOrder) -> None:
        running = self.running_workers.running
        told: StopMode | None = None

        def moved_on() -> bool:
            return not running() or order.mode != told

        limits_ms = {"now": 0, "default": general.shutdown_grace + general.shutdown_timeout}
        while (mode := order.mode or "default") != told:
            told = mode
            answers = await self.running_workers.poll("stop", mode, type(None))
            if mode in limits_ms:
                await until(moved_on, limits_ms[mode] / 1000)
            elif any(answers.values()):  # With no limit, one that did not hear would never stop.
                await until(moved_on, 1)
                told = None
            else:
                await until(moved_on, math.inf)
        self._drained = None
        await until(lambda: not running(), general.connect_timeout / 1000 + _EXIT_S)
        for index, pid in running().items():
            log.warning("Killing %s, which did not stop", worker_name(index))
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    async def inherit(self, status: UpgradeStatus, paused: list[str]) -> None:
        self._desired = replace(
            self._desired, upgrade=status, state=replace(self.state, paused=frozenset(paused))
        )

    async def follow(self, status: UpgradeStatus) -> None:
        if status.stage == "leaving":
            await self.thespian_handle.stop_restarting()
            listeners, self.listeners = self.listeners, ()
            for listener in listeners:
                listener.close()
        await self._change(upgrade=status)

    async def take_back(self, status: UpgradeStatus, listeners: Sequence[socket.socket]) -> None:
        self.listeners = listeners
        await self.thespian_handle.resume_restarting()
        paused = self.state.paused
        with contextlib.suppress(OSError):
            # The workers have followed PAUSE and RESUME on the other generation's console.
            if own := [
                usage for usage in UsageFiles(status.folder).usages() if usage.stage != "new"
            ]:
                paused = frozenset(name for usage in own for name in usage.paused)
        descriptors = [each.fileno() for each in listeners]
        await asyncio.gather(
            self._change(upgrade=status, state=replace(self.state, paused=paused)),
            self.running_workers.demand("take_back", status, type(None), descriptors=descriptors),
        )

    async def _count_periods(self) -> None:
        while True:
            await period_passed(lambda: self.settings)
            for callback in self._period_callbacks:
                callback()

    async def _repeat_desired_state(self) -> None:
        while True:
            await asyncio.sleep(1)
            if not self._all_applied:
                with contextlib.suppress(ControlError):
                    await self._change()
            try:
                await self._configure_hub()
            except ControlError as error:
                log.warning("%s", error)

    async def _configure_hub(self) -> None:
        await self._hub.configure(self.settings.general, self._tracing)

    async def _change(self, **changes: Any) -> None:
        desired = self._desired = replace(
            self._desired, version=self._desired.version + 1, **changes
        )
        try:
            await self.running_workers.demand("apply", desired, type(None))
        except ProcessUnreachable as error:
            self._all_applied = False
            raise ControlError(f"{error}; it will follow once it does", error.sqlstate) from None
        if desired is self._desired:
            self._all_applied = True

    def on_period(self, callback: Callable[[], None]) -> None:
        self._period_callbacks.append(callback)

    async def configure(self, settings: Settings) -> None:
        finish(certificates_for_reload(settings.general, settings.pools.values()))
        self.settings = settings
        state = replace(
            self.state,
            paused=still_served(settings, self.state.paused),
            disabled=still_served(settings, self.state.disabled),
        )
        try:
            await self._change(
                settings=pack(settings), state=state, reloads=self._desired.reloads + 1
            )
        except ControlError as error:
            log.warning("The new config is not in force everywhere: %s", error)

    async def set_log_filter(self, text: str) -> None:
        await self._change(log_filter=text)

    @property
    def state(self) -> OperatorState:
        return self._desired.state

    async def set_state(self, state: OperatorState) -> None:
        await self._change(state=state)

    async def lent(self, database: str | None) -> int:
        return sum(await self.running_workers.demand("lent", database, int))

    def removed_databases(self) -> Collection[str]:
        return ()  # Only the workers know them.

    async def reconnect(self, databases: Collection[str]) -> None:
        counts = Counter(self._desired.reconnects)
        counts.update(databases)
        await self._change(reconnects=dict(counts))

    async def run_in_each(
        self,
        command: Callable[Concatenate[LocalCommands, _P], Awaitable[_T]],
        *arguments: _P.args,
        **none: _P.kwargs,
    ) -> list[_T]:
        verb, _, kind = signature_of(command)
        return await self.running_workers.demand(verb, arguments, kind, starting=False)

    async def trace(self, action: TraceAction) -> list[str]:
        await self._configure_hub()
        # Every process is asked whatever the others say, so that none is left recording.
        outcomes = await asyncio.gather(
            self._hub.trace(action),
            self.running_workers.demand("trace", action, list[str], timeout_s=30),
            return_exceptions=True,
        )
        of_hub, of_workers = outcomes
        if action == "stop":
            self._tracing, self._trace_file, self._hub.trace_file = False, None, None
        if isinstance(of_workers, BaseException):
            raise of_workers
        self._tracing |= action == "start"
        if isinstance(of_hub, BaseException):
            raise of_hub
        return [of_hub, *(path for each in of_workers for path in each)]
