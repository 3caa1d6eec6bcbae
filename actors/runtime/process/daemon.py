"""One process of the pooler: its listeners, its start and its stop."""

import asyncio
import itertools
import logging
import math
import socket
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.runtime.auth.handshake import Handshake
from pgbaton.actors.runtime.auth.login_service import LoginService
from pgbaton.actors.runtime.base.collector import GarbageCollector
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.slices import sliced
from pgbaton.actors.runtime.base.tasks import in_slices, spawn, until
from pgbaton.actors.runtime.cancel.keys import CancelKeys
from pgbaton.actors.runtime.cancel.router import CancelRouter
from pgbaton.actors.runtime.io.acceptor import Acceptor
from pgbaton.actors.runtime.io.listeners import (
    StartError,
    listening_address,
    open_listeners,
    remove_unix_socket,
    tune_listeners,
)
from pgbaton.actors.runtime.ipc.rpc import worker_name
from pgbaton.actors.runtime.process.control import OperatorState
from pgbaton.actors.runtime.process.local_commands import LocalCommands
from pgbaton.actors.runtime.process.runtime import SHUTDOWN_TEXT, LoginHooks, Runtime
from pgbaton.actors.runtime.process.siblings import OtherGeneration, Siblings
from pgbaton.actors.runtime.process.stopping import StopOrder
from pgbaton.actors.runtime.process.supervisor import Supervisor
from pgbaton.actors.runtime.process.suspension import Suspension
from pgbaton.actors.runtime.proxy import client as compiled_module
from pgbaton.actors.runtime.proxy.dialect import NATIVE, Dialect
from pgbaton.actors.runtime.proxy.timeouts import TimeoutSweep
from pgbaton.actors.runtime.stats.local_stats import LocalStats
from pgbaton.actors.runtime.stats.periods import period_passed
from pgbaton.actors.runtime.tls.certificates import TlsConfigError
from pgbaton.actors.runtime.tls.policy import ClientTls, read_certificates, server_tls
from pgbaton.actors.runtime.trace.commands import TraceAction, TraceCommands
from pgbaton.actors.topology.resolved import resolve_timeouts
from pgbaton.actors.topology.revision import Revision, first_revision, revise, with_entry
from pgbaton.actors.topology.routing import database_for, is_among
from pgbaton.actors.topology.settings import Database, General, Settings
from pgbaton.actors.topology.steps import Steps, finish
from pgbaton.protocol.startup import CancelRequest, Startup

__all__ = ["Daemon", "StartError", "is_compiled"]

log = logging.getLogger("pgbaton.daemon")

_P = ParamSpec("_P")
_T = TypeVar("_T")
_URGENT_CLOSE_S = 1.0  # Time for cancels to arrive; a silent server must not delay a stop.
_FORGET_S = 15


def is_compiled() -> bool:
    return not compiled_module.__file__.endswith(".py")


class Daemon:
    """Implements `control.Processes`. Must be made inside the event loop."""

    def __init__(
        self,
        settings: Settings,
        trace_file: Path | None = None,
        dialect: Dialect = NATIVE,
        siblings: Siblings | None = None,
    ) -> None:
        self.settings = settings
        hooks = LoginHooks(
            lambda client: self.login_service.session_ended(client),
            lambda pool: self.login_service.auth_queries.server_refused(pool),
            lambda databases: self.login_service.auth_queries.close_idle(databases),
            lambda server_databases: self.login_service.auth_queries.leave(server_databases),
        )
        self.runtime = runtime = Runtime(siblings, dialect, hooks, self._supervise)
        self._siblings = siblings = runtime.siblings
        worker = siblings.worker_id
        self.cancel_keys = CancelKeys(settings.general.peer_id, siblings.draw_process_id)
        self.cancels = CancelRouter(
            settings,
            dialect,
            (self._cancel_client, self._cancel_console, runtime.tunnels.cancel),
            siblings.cancel_targets,
            lambda: runtime.other_generation.cancel_targets() if runtime.other_generation else None,
        )
        numbers = itertools.count(worker.index + 1, worker.count) if worker else itertools.count(1)
        self.login_service: LoginService = LoginService(
            settings, runtime, self.cancel_keys, self.cancels.cancel, numbers
        )
        self.reports = LocalStats(
            runtime,
            self.login_service,
            self.cancels.peers,
            lambda: self.listeners,
            siblings.hub_messages,
        )
        self.listeners = siblings.listeners
        self.owns_socket_file = worker is None
        self._tls: ClientTls | None = None
        self._garbage = GarbageCollector(runtime.pools.__len__, lambda: runtime.table.updates)
        self._changing = asyncio.Lock()  # Held by whatever works through the pools in slices.
        self._trace_file = trace_file
        self._traces = TraceCommands(
            self.runtime.recorder, f"-{worker_name(worker.index)}" if worker else ""
        )
        self._acceptor = Acceptor(self._accept, self._room_to_accept, siblings.fair_share)
        self._timeouts = TimeoutSweep(runtime.clients, runtime.pools, dialect)
        self._suspension = Suspension(runtime, self._timeouts, self.login_service)
        self.commands = LocalCommands(runtime, self.login_service, self._suspension)
        self._memory_sweep: asyncio.Task[None] | None = None
        self._period_callbacks: list[Callable[[], None]] = []
        self._collector: asyncio.Task[None] | None = None
        self._periods: asyncio.Task[None] | None = None
        self._forgetting: asyncio.Task[None] | None = None

    async def start(self) -> None:
        general, revision = self.settings.general, first_revision(self.settings)
        try:
            self._tls, _ = finish(read_certificates(general, revision.tls_entries()))
        except TlsConfigError as error:
            raise StartError(str(error)) from None
        listeners = self.listeners = self.listeners or open_listeners(
            general, dual_stack=self.runtime.dialect.dual_stack
        )
        tune_listeners(listeners, general)
        with self._garbage.postponed():
            finish(self.login_service.follow(revision))
            finish(self.runtime.follow(revision))
        if self._trace_file is not None:
            try:
                await self.runtime.recorder.start_file(self._trace_file)
            except OSError as error:
                raise StartError(f"cannot record to {self._trace_file}: {error.strerror}") from None
        await self._siblings.start()
        self._listen()
        self._timeouts.configure(revision)
        self._memory_sweep = spawn(self.runtime.budget.sweep())
        self._periods = spawn(self._count_periods())
        self._forgetting = spawn(self._forget_pools())
        self._collector = spawn(self._collect_idle())
        if self._siblings.worker_id is None:
            announce(listeners, self.runtime.dialect)

    def _listen(self) -> None:
        general = self.settings.general
        for listener in self.listeners:
            self._acceptor.listen(listener, general.backlog or general.max_connections)

    def stop_accepting(self) -> None:
        self._acceptor.close()

    def accept_on(self, listeners: Sequence[socket.socket]) -> None:
        self.listeners = listeners
        self._listen()
        if self.login_service.stopping:
            self._acceptor.close()

    def _supervise(self, message: m.Message, error: Exception) -> None:
        Supervisor(self.runtime).handle_failure(message, error)

    def share_with(self, other: OtherGeneration | None) -> None:
        """Marks the start of an upgrade, or with None its end."""
        self.runtime.other_generation = other

    def _cancel_client(self, request: CancelRequest, done: Callable[[], None]) -> bool:
        if client := self.cancel_keys.client_for(request):
            self.runtime.cancel(client, done)
        return client is not None

    def _cancel_console(self, request: CancelRequest, done: Callable[[], None]) -> bool:
        console = self.login_service.console
        if found := console is not None and console.cancel(request):
            done()
        return found

    async def lent(self, database: str | None) -> int:
        own = sum(
            pool.view.leased
            for pool in self.runtime.pools.values()
            if database is None or is_among(self.settings, pool.name, [database])
        )
        other = self.runtime.other_generation
        return own + (other.lent_by_old(database) if other else 0)

    def _accept(self) -> Handshake:
        return Handshake(
            self.login_service,
            self._login_timeout_s(None),
            self._login_timeout_s,
            tls=self._tls,
            ignored_parameters=self.settings.general.ignore_startup_parameters,
            dialect=self.runtime.dialect,
        )

    def _room_to_accept(self) -> int:
        return self.login_service.spare_descriptors() - self.login_service.logging_in

    def _login_timeout_s(self, startup: Startup | None) -> float:
        if startup and (route := self.runtime.table.route((startup.database, startup.user))):
            timeouts = route.settings.timeouts
        else:
            database = database_for(self.settings, startup.database) if startup else None
            role = self.settings.users.get(startup.user) if startup else None
            timeouts = resolve_timeouts(self.settings.general, database, role)
        return timeouts.client_login_timeout / 1000 or math.inf

    async def _see_clients_off(self, order: StopOrder) -> None:
        """Each stage gives way to the next if the order becomes more urgent."""
        general, clients = self.settings.general, self.runtime.clients

        async def wait(patience_ms: float, busy: Callable[[], object]) -> None:
            mode = order.mode
            await until(lambda: not busy() or order.mode != mode, patience_ms / 1000)

        def connected() -> bool:
            return bool(clients or self.runtime.tunnels.count())

        if order.mode == "wait_for_clients":
            await wait(math.inf, connected)
        if order.mode == "wait_for_servers":
            for client in list(clients.values()):
                if not client.holds_lease():
                    client.fail("57P01", SHUTDOWN_TEXT)
                elif (
                    client.pool.settings.mode != "session"
                ):  # A session keeps its backend to its end.
                    client.dismiss(SHUTDOWN_TEXT)
            await wait(math.inf, connected)
        if order.mode == "default":
            await wait(general.shutdown_grace, lambda: clients)
        for client in list(clients.values()):
            client.dismiss(SHUTDOWN_TEXT)
        if order.mode == "default":
            await wait(general.shutdown_timeout, lambda: clients)

    async def stop(self, order: StopOrder | None = None) -> None:
        general, clients = self.settings.general, self.runtime.clients
        order = order or StopOrder()
        if not order.given:
            order.give("default")
        self.login_service.stopping = True
        self._acceptor.close()
        if self.owns_socket_file:
            remove_unix_socket(general)
        await self._see_clients_off(order)
        for client in list(clients.values()):
            client.fail("57P01", SHUTDOWN_TEXT)
        if self._collector is not None:
            self._collector.cancel()
        async with self._changing:  # A reload may still be starting pools.
            self.login_service.auth_queries.close()
            pools = list(self.runtime.pools.values())
        self.runtime.tunnels.end(set(pools))
        for pool in pools:
            for backend in list(pool.backends.values()):
                backend.give_up(reasons.STOPPING)
            self.runtime.system.tell(m.RetirePool(pool.address))
        urgent_end = time.monotonic() + _URGENT_CLOSE_S

        def is_over() -> bool:
            is_late = order.mode == "now" and time.monotonic() >= urgent_end
            return is_late or not any(pool.backends for pool in pools)

        await until(is_over, general.connect_timeout / 1000)
        for task in (self._periods, self._forgetting, self._memory_sweep):
            if task is not None:
                task.cancel()
        self._timeouts.stop()
        if self.runtime.other_generation is not None:
            self.runtime.other_generation.stop()
        self._siblings.stop()
        await self.runtime.recorder.close()
        self.runtime.timers.stop()
        self.runtime.reactor.stop()

    async def _count_periods(self) -> None:
        while True:
            await period_passed(lambda: self.settings)
            async for pool in in_slices(self.runtime.pools.values()):
                pool.end_period()
            for callback in self._period_callbacks:
                callback()

    async def _forget_pools(self) -> None:
        while True:
            await asyncio.sleep(_FORGET_S)
            async with self._changing:
                await sliced(self.runtime.table.forget_empty_pools())

    async def _collect_idle(self) -> None:
        while True:
            await asyncio.sleep(min(1, self.settings.general.retain_connections_time / 1000))
            async with self._changing:
                await sliced(self.runtime.table.collect_idle_pools())
                await sliced(self.login_service.auth_queries.close_unused())
            self._garbage.exempt_new_pools()

    async def trace(self, action: TraceAction) -> list[str]:
        return [str(await self._traces.run(action, self.settings.general))]

    def on_period(self, callback: Callable[[], None]) -> None:
        self._period_callbacks.append(callback)

    async def configure(self, settings: Settings) -> None:
        async with self._changing:
            if self.login_service.stopping:
                return
            with self._garbage.postponed():
                revision = await sliced(revise(self.runtime.table.revision, settings))
                certificates = certificates_for_reload(settings.general, revision.tls_entries())
                self._tls, are_new = await sliced(certificates)
                tune_listeners(self.listeners, settings.general)
                self.cancels.configure(settings)
                await self._follow(revision, everything=are_new)

    async def set_entry(self, name: str, entry: Database | None) -> None:
        """Adds, replaces or removes one entry of `pools`, which the caller has checked."""
        async with self._changing:
            if entry is not None:
                server_tls(self.settings.general, entry)  # It may raise.
            await self._follow(await sliced(with_entry(self.runtime.table.revision, name, entry)))

    async def _follow(self, revision: Revision, everything: bool = False) -> None:
        """No login runs between these lines, so none sees parts of two revisions."""
        self.settings = revision.settings
        self._timeouts.configure(revision)
        lookups = self.login_service.follow(revision)
        pools = self.runtime.follow(revision, everything)
        await sliced(pools)
        await sliced(lookups)

    @property
    def state(self) -> OperatorState:
        return OperatorState(
            paused=frozenset(self.runtime.table.paused),
            disabled=self.login_service.disabled,
            suspended=self._suspension.in_force,
        )

    async def set_state(self, state: OperatorState) -> None:
        self.change_state(self.state, state)

    def change_state(self, before: OperatorState, after: OperatorState) -> None:
        """Pauses that neither names are left alone: an upgrade copies the other generation's."""
        if paused := after.paused - before.paused:
            self.runtime.table.set_paused(list(paused), True)
        if resumed := before.paused - after.paused:
            self.runtime.table.set_paused(list(resumed), False)
        self.login_service.disabled = after.disabled
        if after.suspended:
            self._suspension.begin()
        else:
            self._suspension.end()

    def removed_databases(self) -> set[str]:
        in_use = {pool.name for pool in self.runtime.pools.values()}
        return {name for name in in_use if database_for(self.settings, name) is None}

    async def reconnect(self, databases: Collection[str]) -> None:
        self.login_service.auth_queries.reconnect(set(databases))
        for pool in list(self.runtime.pools.values()):
            if is_among(self.settings, pool.name, databases):
                self.runtime.system.tell(m.Reconnect(pool.address))

    async def run_in_each(
        self,
        command: Callable[Concatenate[LocalCommands, _P], Awaitable[_T]],
        *arguments: _P.args,
        **none: _P.kwargs,
    ) -> list[_T]:
        return [await command(self.commands, *arguments, **none)]


def certificates_for_reload(
    general: General, entries: Iterable[Database]
) -> Steps[tuple[ClientTls, bool]]:
    try:
        return (yield from read_certificates(general, entries))
    except TlsConfigError as error:
        raise ControlError(str(error), "F0000") from None


def announce(listeners: Sequence[socket.socket], dialect: Dialect) -> None:
    dialect.listening([listening_address(listener) for listener in listeners])
    log.info("Accepting connections")
