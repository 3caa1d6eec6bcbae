"""One process of the pooler: its listeners, its life, and the operator's commands."""

import asyncio
import logging
import math
import os
import socket
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.runtime.auth.handshake import Handshake
from pgbaton.actors.runtime.auth.login_service import Admission
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import in_slices, spawn, until
from pgbaton.actors.runtime.io.acceptor import Acceptor
from pgbaton.actors.runtime.io.listeners import (
    StartError,
    listening_address,
    open_listeners,
    remove_unix_socket,
    tune_listeners,
)
from pgbaton.actors.runtime.process.control import check_database, without_restart_keys
from pgbaton.actors.runtime.process.local_commands import LocalLevers
from pgbaton.actors.runtime.process.runtime import SHUTDOWN_TEXT, Host
from pgbaton.actors.runtime.process.stopping import StopOrder
from pgbaton.actors.runtime.proxy import connections, lease_steps
from pgbaton.actors.runtime.proxy.dialect import NATIVE, Wording
from pgbaton.actors.runtime.proxy.pool_runtime import Site
from pgbaton.actors.runtime.proxy.timeouts import TimeoutSweep, limit_ms
from pgbaton.actors.runtime.stats import views
from pgbaton.actors.runtime.stats.local_stats import Survey, durations
from pgbaton.actors.runtime.stats.periods import period_passed
from pgbaton.actors.runtime.tls.certificates import TlsConfigError
from pgbaton.actors.runtime.tls.policy import ClientTls, read_certificates
from pgbaton.actors.runtime.trace.commands import TraceAction, TraceCommands
from pgbaton.actors.runtime.upgrade.upgrade import Overlap
from pgbaton.actors.runtime.upgrade.usage_files import Handover
from pgbaton.actors.runtime.workers.context import Member
from pgbaton.actors.runtime.workers.services import Crew
from pgbaton.actors.topology.routing import database_for, is_among, is_automatic
from pgbaton.actors.topology.settings import Settings
from pgbaton.protocol.startup import Startup

__all__ = ["Daemon", "StartError", "is_compiled"]

log = logging.getLogger("pgbaton.daemon")

_URGENT_CLOSE_S = 1.0  # Time for cancels to arrive; a silent server must not delay a stop.
_FORGET_S = 15


def is_compiled() -> bool:
    return not connections.__file__.endswith(".py")


class Daemon:
    """Implements `control.Control`. Must be made inside the event loop."""

    def __init__(
        self,
        settings: Settings,
        trace_file: Path | None = None,
        member: Member | None = None,
        wording: Wording = NATIVE,
    ) -> None:
        self.settings = settings
        self.host = Host(member.seat if member else None, wording)
        self.admission = Admission(settings, self.host)
        self.crew = Crew(member, self.host, self.admission) if member else None
        self.reports = Survey(self.host)
        self.listeners: Sequence[socket.socket] = member.listeners if member else ()
        self.owns_socket_file = member is None
        self._overlap: Overlap | None = None
        self._tls: ClientTls | None = None
        self._trace_file = trace_file
        self._traces = TraceCommands(self.host.recorder, f"-{member.peers.name}" if member else "")
        self._started_at = time.time()
        self._acceptor = Acceptor(self._accept, self._room_to_accept)
        self._timeouts = TimeoutSweep(self.host)
        self.levers = LocalLevers(self, self._timeouts)
        self._memory_sweep: asyncio.Task[None] | None = None
        self._period_callbacks: list[Callable[[], None]] = []
        self._collector: asyncio.Task[None] | None = None
        self._periods: asyncio.Task[None] | None = None
        self._forgetting: asyncio.Task[None] | None = None

    async def start(self) -> None:
        general = self.settings.general
        try:
            self._tls = read_certificates(self.settings)
        except TlsConfigError as error:
            raise StartError(str(error)) from None
        listeners = self.listeners = self.listeners or open_listeners(general)
        tune_listeners(listeners, general)
        self.host.configure(self.settings)
        if self._trace_file is not None:
            try:
                await self.host.recorder.start_file(self._trace_file)
            except OSError as error:
                raise StartError(f"cannot record to {self._trace_file}: {error.strerror}") from None
        if self.crew is not None:
            self._acceptor.fair_share = self.crew.fair_share
            await self.crew.start()
        self._listen()
        self._timeouts.configure(self.settings)
        self._memory_sweep = spawn(self.host.budget.sweep())
        self._periods = spawn(self._count_periods())
        self._forgetting = spawn(self._forget_pools())
        self._collector = spawn(self._collect_idle())
        if self.crew is None:
            announce(listeners, self.host.wording)

    def _listen(self) -> None:
        general = self.settings.general
        for listener in self.listeners:
            self._acceptor.listen(listener, general.backlog or general.max_connections)

    async def inherit(self, handover: Handover, paused: list[str]) -> None:
        self.host.set_paused(paused, True)
        await self.follow(handover)

    async def follow(self, handover: Handover) -> None:
        if self._overlap is not None and self._overlap.handover.folder == handover.folder:
            self._overlap.handover = handover
        else:
            if self._overlap is not None:
                self._overlap.stop()
            self._overlap = Overlap(self.admission, handover)
            self._overlap.start()
        if handover.role == "leaving":
            self._acceptor.close()

    async def take_back(self, handover: Handover, listeners: Sequence[socket.socket]) -> None:
        self._acceptor.close()
        await self.follow(handover)
        self.listeners = listeners
        self._listen()
        if self.admission.stopping:
            self._acceptor.close()

    def lent(self, database: str | None) -> int:
        """The backends that a pause waits for."""
        own = sum(
            site.pool.leased
            for site in self.host.sites.values()
            if database is None or is_among(self.settings, site.name, [database])
        )
        return own + (self._overlap.lent_by_old(database) if self._overlap else 0)

    def _accept(self) -> Handshake:
        return Handshake(
            self.admission,
            self._login_timeout_s(None),
            self._login_timeout_s,
            tls=self._tls,
            ignored_parameters=self.settings.general.ignore_startup_parameters,
            wording=self.host.wording,
        )

    def _room_to_accept(self) -> int:
        return self.admission.spare_descriptors() - self.admission.logging_in

    def _login_timeout_s(self, startup: Startup | None) -> float:
        site = self.host.routes.get((startup.database, startup.user)) if startup else None
        pool = database_for(self.settings, startup.database) if startup else None
        role = self.settings.users.get(startup.user) if startup else None
        levels = (site.user if site else role, pool, self.settings.general)
        return limit_ms("client_login_timeout", *filter(None, levels)) / 1000 or math.inf

    async def _see_clients_off(self, order: StopOrder) -> None:
        """Each stage gives way to the next if the order becomes more urgent."""
        general, clients = self.settings.general, self.host.clients

        async def wait(patience_ms: float, busy: Callable[[], object]) -> None:
            mode = order.mode
            await until(lambda: not busy() or order.mode != mode, patience_ms / 1000)

        def connected() -> bool:
            return bool(clients or self.host.tunnels.count())

        if order.mode == "wait_for_clients":
            await wait(math.inf, connected)
        if order.mode == "wait_for_servers":
            for client in list(clients.values()):
                if not client.holds_lease():
                    client.fail("57P01", SHUTDOWN_TEXT)
                elif client.site.mode != "session":  # A session keeps its backend to its end.
                    lease_steps.dismiss(client, SHUTDOWN_TEXT)
            await wait(math.inf, connected)
        if order.mode == "default":
            await wait(general.shutdown_grace, lambda: clients)
        for client in list(clients.values()):
            lease_steps.dismiss(client, SHUTDOWN_TEXT)
        if order.mode == "default":
            await wait(general.shutdown_timeout, lambda: clients)

    async def stop(self, order: StopOrder | None = None) -> None:
        general, clients = self.settings.general, self.host.clients
        order = order or StopOrder()
        if not order.given:
            order.give("default")
        self.admission.stopping = True
        self._acceptor.close()
        if self.owns_socket_file:
            remove_unix_socket(general)
        await self._see_clients_off(order)
        for client in list(clients.values()):
            client.fail("57P01", SHUTDOWN_TEXT)
        if self._collector is not None:
            self._collector.cancel()
        self.admission.auth_queries.close()
        sites = list(self.host.sites.values())
        self.host.tunnels.end(set(sites))
        for site in sites:
            for backend in list(site.backends.values()):
                lease_steps.give_up(backend, reasons.STOPPING)
            self.host.system.tell(m.RetirePool(site.address))
        urgent_end = time.monotonic() + _URGENT_CLOSE_S

        def is_over() -> bool:
            is_late = order.mode == "now" and time.monotonic() >= urgent_end
            return is_late or not any(site.backends for site in sites)

        await until(is_over, general.connect_timeout / 1000)
        for task in (self._periods, self._forgetting, self._memory_sweep):
            if task is not None:
                task.cancel()
        self._timeouts.stop()
        if self._overlap is not None:
            self._overlap.stop()
        if self.crew is not None:
            self.crew.stop()
        await self.host.recorder.close()
        self.host.timers.stop()
        self.host.reactor.stop()

    async def _count_periods(self) -> None:
        while True:
            await period_passed(lambda: self.settings)
            async for site in in_slices(self.host.routes.values()):
                site.end_period()
            for callback in self._period_callbacks:
                callback()

    async def _forget_pools(self) -> None:
        while True:
            await asyncio.sleep(_FORGET_S)
            self.host.forget_empty_pools()

    async def _collect_idle(self) -> None:
        while True:
            await asyncio.sleep(min(1, self.settings.general.retain_connections_time / 1000))
            self.host.collect_idle_pools()
            self.admission.auth_queries.close_unused()

    async def auth_queries(self) -> list[views.AuthQueryView]:
        return self.admission.auth_queries.views()

    async def trace(self, action: TraceAction) -> list[str]:
        return [str(await self._traces.run(action, self.settings.general))]

    def on_period(self, callback: Callable[[], None]) -> None:
        self._period_callbacks.append(callback)

    async def process(self) -> views.ProcessView:
        phases, logins = self.host.connect_phases, self.host.server_logins
        console, routes = self.admission.console, self.admission.peers.routes.items()
        return views.ProcessView(
            started_at=self._started_at,
            stopping=self.admission.stopping,
            memory_bytes=resident_bytes(),
            workers=1,
            console_clients=console.clients if console else 0,
            console_logins=console.logins if console else 0,
            console_queries=console.queries if console else 0,
            peer_cancels_waiting={number: each.waiting for number, each in routes},
            peer_cancels_sent={number: each.in_flight for number, each in routes},
            posts=self.crew.uplink.posts if self.crew else 0,
            logging_in=self.admission.logging_in,
            connections=dict(self.admission.connections),
            rejections=dict(self.admission.rejections),
            connect_phases={phase: durations(latency) for phase, latency in phases.items()},
            tls_handshakes={name: durations(each) for name, each in logins.tls_handshakes.items()},
            tls_failures=dict(logins.tls_failures),
            parameter_errors={name: dict(each) for name, each in logins.parameter_errors.items()},
        )

    async def configure(self, settings: Settings) -> list[str]:
        try:
            self._tls = read_certificates(settings)
        except TlsConfigError as error:
            raise ControlError(str(error), "F0000") from None
        self.settings, waiting = without_restart_keys(settings, self.settings)
        tune_listeners(self.listeners, self.settings.general)
        self.admission.configure(self.settings)
        self._timeouts.configure(self.settings)
        self.host.configure(self.settings)
        return waiting

    def _databases(self, database: str | None) -> list[str]:
        if database is None:
            # A removed database may still have transactions to finish.
            in_use = (site.name for site in self.host.sites.values())
            # Pausing the wildcard pauses what is made from it, so that needs no entry of its own.
            own = (name for name in in_use if not is_automatic(self.settings, name))
            return list({*self.settings.pools, *self.host.paused, *own})
        check_database(self.settings, database)
        return [database]

    def _sites(self, database: str | None) -> list[Site]:
        names = set(self._databases(database))
        return [
            site for site in self.host.sites.values() if is_among(self.settings, site.name, names)
        ]

    async def pause(self, database: str | None) -> None:
        sites = self._sites(database)
        self.host.set_paused(self._databases(database), True)

        def resumed() -> bool:
            return not all(site.pool.paused for site in sites if not site.pool.retired)

        lent = partial(self.lent, database)
        await until(lambda: resumed() or not lent(), self.settings.general.shutdown_timeout / 1000)
        if resumed():
            raise ControlError.resumed_early()
        if lent():
            raise ControlError.still_lent(lent())

    async def resume(self, database: str | None) -> None:
        names = list(self.host.paused) if database is None else self._databases(database)
        self.host.set_paused(names, False)

    async def reconnect(self, database: str | None) -> None:
        self.admission.auth_queries.reconnect(set(self._databases(database)))
        for site in self._sites(database):
            self.host.system.tell(m.Reconnect(site.address))


def announce(listeners: Sequence[socket.socket], wording: Wording) -> None:
    wording.listening([listening_address(listener) for listener in listeners])
    log.info("Accepting connections")


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
