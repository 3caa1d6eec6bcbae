"""Runs the actors under the event loop: carries out their effects, and supervises them."""

import logging
import os
import secrets
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.caps.clients import Headcount
from pgbaton.actors.latency import Latency
from pgbaton.actors.messages import Message
from pgbaton.actors.runtime.base.mailbox import ActorSystem
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.base.timers import Timers
from pgbaton.actors.runtime.io.reactor import Reactor
from pgbaton.actors.runtime.io.sockets import tune
from pgbaton.actors.runtime.postgres import new_backend
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.failures import connect_failure
from pgbaton.actors.runtime.postgres.health import rest_s
from pgbaton.actors.runtime.postgres.race import hang_up
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.process.idle_pools import disused_pools, may_rest
from pgbaton.actors.runtime.process.registry import Population
from pgbaton.actors.runtime.process.supervisor import Supervisor
from pgbaton.actors.runtime.proxy import backend_close, demotion, lease_steps, operator_queries
from pgbaton.actors.runtime.proxy.batching.batch import Usher
from pgbaton.actors.runtime.proxy.connections import BackendLink, ClientLink, Switchboard
from pgbaton.actors.runtime.proxy.dialect import NATIVE, Refusal, Wording
from pgbaton.actors.runtime.proxy.dropped_databases import Vacating
from pgbaton.actors.runtime.proxy.memory import MemoryBudget
from pgbaton.actors.runtime.proxy.pool_runtime import Site
from pgbaton.actors.runtime.proxy.replication import Tunnels
from pgbaton.actors.runtime.proxy.server_watch import Watch
from pgbaton.actors.runtime.stats.debug_log import NarratedCoordinator, narrate_effect
from pgbaton.actors.runtime.stats.server_logins import ServerLogins
from pgbaton.actors.runtime.trace.recorder import Recorder
from pgbaton.actors.runtime.upgrade.upgrade_caps import NO_ROOM, Berths
from pgbaton.actors.session.actor import Session
from pgbaton.actors.topology import routing
from pgbaton.actors.topology.planner import PoolKey, Seat
from pgbaton.actors.topology.settings import Database, General, Settings, User
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay import screening
from pgbaton.protocol.relay.detached import objection_to_held, refuse_request
from pgbaton.protocol.sql import scan

if TYPE_CHECKING:
    from pgbaton.actors.runtime.workers.backend_transfer import Parcels

log = logging.getLogger("pgbaton.pool")

SHUTDOWN_TEXT = reasons.SHUTDOWN


def _screening_rules(general: General) -> tuple[int, bool]:
    return general.max_packet_size, general.disable_pqexec


def _screen(client: ClientLink, general: General) -> None:
    conversation = client.conversation
    screening.set_rules(conversation, *_screening_rules(general))
    is_queued = client.waiting and client.welcomed and client.convoy is None
    if is_queued and (objection := objection_to_held(conversation)):
        client.fail(objection.sqlstate, objection.message)


class Host:
    def __init__(self, seat: Seat | None = None, wording: Wording = NATIVE) -> None:
        self.clients: dict[int, ClientLink] = {}
        switchboard = Switchboard(self.clients, Usher(self.clients), self.perform)
        self.system = ActorSystem(switchboard, Supervisor(self).handle_failure)
        self.reactor = Reactor()
        self.budget = MemoryBudget(self.clients)
        self.timers = Timers(self.system)
        self.servers = Servers()
        self.tunnels = Tunnels(self.servers)
        self.vacating = Vacating(self)
        self._watch = Watch(self.servers)
        self.headcount = Headcount()
        self.wording = wording
        self.berths: Berths | None = None  # Only during an upgrade.
        self.parcels: Parcels | None = None  # Only among workers.
        self.on_session_end: Callable[[ClientLink], None] = lambda client: None
        self.on_login_refused: Callable[[Site], None] = lambda site: None
        self.on_pause: Callable[[set[str]], None] = lambda databases: None
        self.pools_started: Counter[str] = Counter()  # At run time, by entry of `pools`.
        self.pools_retired: Counter[str] = Counter()
        self._settings = Settings(pools={})
        self._listed: set[PoolKey] = set()  # The pools of a database's own `users`.
        self.paused: set[str] = set()
        self.connect_phases: defaultdict[str, Latency] = defaultdict(Latency)
        self.server_logins = ServerLogins()
        self.sites: dict[str, Site] = {}  # By the address of their pool.
        self.routes: dict[tuple[str, str], Site] = {}  # By (database, user).
        self.population = Population(
            self.system.actors, secrets.randbits(63), NarratedCoordinator, seat
        )
        self.recorder = Recorder(
            self.system, self.population.seed, f"worker-{seat.index}" if seat else "main"
        )
        self._cancel_done: dict[int, Callable[[], None]] = {}

    def configure(self, settings: Settings) -> None:
        before = set(self.system.actors)
        dynamic = self.population.dynamic
        messages = self.population.configure(settings)
        old, self._settings = self._settings, settings
        if _screening_rules(old.general) != _screening_rules(settings.general):
            for client in list(self.clients.values()):
                _screen(client, settings.general)
        self.pools_retired.update(
            routing.entry_name(old, name)
            for name, _ in dynamic.keys() - self.population.dynamic.keys()
        )
        for address in [each for each in self.system.actors if each not in before]:
            self.recorder.spawned(address)
        self.recorder.configure(settings)
        self.reactor.use_ring(settings.general.io_uring)
        self.budget.limit = settings.general.max_memory_usage
        addresses = self.population.addresses
        removed = {self.routes.pop(key) for key in self.routes.keys() - addresses.keys()}
        named = routing.named_databases(settings)
        self._listed = {(name, user.username) for name in named for user in named[name].users}
        for name, database in named.items():
            for user in routing.standing_users(settings, database):
                site = self.routes.get((name, user.username))
                if site is None:
                    self.add_site(addresses[name, user.username], settings.general, database, user)
                else:
                    messages += self.servers.update(site, settings.general, database, user)
        for key, user in self.population.dynamic.items():
            database = routing.entry_of(settings, key[0])
            messages += self.servers.update(self.routes[key], settings.general, database, user)
        for key in dynamic.keys() - self.population.dynamic.keys():
            if (site := self.routes.get(key)) and site.own_parameters:  # Now a configured user.
                site.own_parameters = {}
                messages.append(m.Reconnect(site.address))
        for message in messages:
            self.system.tell(message)
        self.paused = set(routing.still_served(settings, self.paused))
        if removed:
            self.tunnels.end(removed)
            for client in [client for client in self.clients.values() if client.site in removed]:
                lease_steps.dismiss(client, reasons.POOL_REMOVED)
        self._dismiss_from_shared_pools(routing.revoked_users(old, settings))

    def _dismiss_from_shared_pools(self, revoked: set[str]) -> None:
        """Nobody stays under a role that the settings no longer give them."""
        if routing.ignores_names(self._settings.general):
            revoked = set()
        for client in list(self.clients.values()):
            site = client.site
            if site.pool.retired:
                continue
            if not routing.is_shared(site.database, site.user.username):
                if client.user != site.user.username:
                    lease_steps.dismiss(client, reasons.POOL_REMOVED)
            elif client.user in revoked:
                lease_steps.dismiss(client, "terminating connection because its user was removed")

    def add_site(self, address: str, general: General, database: Database, user: User) -> Site:
        site = Site(
            self.system, self.reactor, address, general, database, user, self.population.cap_pins
        )
        site.headcount, site.wording = self.headcount, self.wording
        site.greeter.check.servers = self.servers
        site.vacate = partial(self.vacating.statement_seen, site)
        self.sites[address] = self.routes[site.name, user.username] = site
        if self.is_paused(site.name):
            self.system.tell(m.SetPaused(address, True))
        return site

    def configured_site(self, key: PoolKey) -> Site | None:
        """The pool of an entry in a database's own `users`."""
        return self.routes.get(key) if key in self._listed else None

    def dynamic_site(self, key: PoolKey) -> Site | None:
        """The pool that a template gives `key`, started if need be. None without a template."""
        if key in self.routes:
            return None if key in self._listed else self.routes[key]
        user = routing.template_for(self._settings, key)
        if user is None:
            return None
        if key[0] not in self._settings.pools and all(key[0] != name for name, _ in self.routes):
            self.wording.database_registered(key[0])
        spawned, messages = self.population.start_pool(key, user)
        for address in spawned:
            self.recorder.spawned(address)
        general, database = self._settings.general, routing.entry_of(self._settings, key[0])
        site = self.add_site(self.population.addresses[key], general, database, user)
        self.pools_started[routing.entry_name(self._settings, site.name)] += 1
        for message in messages:
            self.system.tell(message)
        return site

    def collect_idle_pools(self) -> None:
        """Retires the dynamic pools that are out of use, and lets those without clients shrink."""
        population = self.population
        sites = {key: self.routes[key] for key in population.dynamic}
        now_us = self.reactor.now_us()
        for key in disused_pools(self._settings, sites, self.tunnels.sites(), now_us):
            self.wording.pool_collected(sites[key])
            del self.routes[key], sites[key]
            self.pools_retired[routing.entry_name(self._settings, key[0])] += 1
            self.system.tell(population.retire_pool(key))
        for key, site in sites.items():
            if (resting := may_rest(site)) != (key in population.resting):
                self.system.tell(population.set_resting(key, resting))
        for message in self.population.update_retainer():
            self.system.tell(message)

    def forget_empty_pools(self) -> None:
        for site in list(self.sites.values()):
            if site.pool.retired and not (site.pool.backends or site.client_count):
                del self.sites[site.address]
                self.system.actors.pop(site.address, None)
                self.recorder.despawned(site.address)
        ended, messages = self.population.forget_caps([site.pool for site in self.sites.values()])
        for address in ended:
            self.recorder.despawned(address)
        for message in messages:
            self.system.tell(message)

    def set_paused(self, databases: list[str], paused: bool) -> None:
        names = set(databases)
        self.paused = self.paused | names if paused else self.paused - names
        if paused:
            self.on_pause(names)
        for site in list(self.sites.values()):
            if routing.is_among(self._settings, site.name, names):
                self.system.tell(m.SetPaused(site.address, self.is_paused(site.name)))

    def is_paused(self, database: str) -> bool:
        return routing.is_among(self._settings, database, self.paused)

    def add_client(self, client: ClientLink) -> None:
        self.clients[client.number] = client
        client.budget = self.budget
        client.conversation.vacate = client.site.vacate
        client.conversation.max_named = client.site.general.max_client_prepared_statements
        client.conversation.max_named_bytes = client.site.general.max_client_prepared_bytes
        _screen(client, client.site.general)
        client.site.client_count += 1
        client.site.logins += 1
        self.system.actors[client.number] = Session(client.number, client.site.address)
        self.recorder.spawned(client.number)

    def cancel(self, client: ClientLink, done: Callable[[], None]) -> None:
        """Calls `done` once the cancel can no longer reach anything."""
        self._cancel_done[client.number] = done
        self.system.tell(m.CancelRequested(client.number))
        if self._cancel_done.pop(client.number, None):
            done()

    def perform(self, effect: Message) -> None:
        if type(effect) is m.SetTimer:
            self.timers.set(effect.actor, effect.at_us)
        elif type(effect) is m.RefuseRequest:
            client = self.clients[effect.session]
            self._refuse(client, self.wording.refusal(client, effect), effect.cause == "cancelled")
        elif type(effect) is m.CancelQuery:
            done = self._cancel_done.pop(effect.session)
            lease_steps.cancel_query(self.clients[effect.session], done)
        elif type(effect) is m.Reclaim:
            if effect.session in self.clients:
                lease_steps.reclaim(self.clients[effect.session])
        elif type(effect) is m.EndSession:
            self.end_session(effect.session)
        elif type(effect) is m.OpenBackend:
            narrate_effect(effect)
            site = self.sites[effect.pool]
            if effect.overflow:
                waiters = site.pool.waiters
                oldest = self.clients.get(waiters[0].session) if waiters else None
                self.wording.overflow_used(site, oldest)
            site.connecting += 1
            spawn(self._open(site, effect.backend))
        elif type(effect) is m.ProbeBackend:
            narrate_effect(effect)
            self._probe(self.sites[effect.pool], effect.backend)
        elif type(effect) is m.CloseBackend:
            narrate_effect(effect)
            backend = self.sites[effect.pool].backends.get(effect.backend)
            if backend is None or backend.closing:
                return  # Whoever began to close it knows the reason better.
            if backend.client is not None or backend.convoy is not None:
                lease_steps.give_up(
                    backend, effect.reason
                )  # Or they would hear that they cancelled.
            else:
                backend_close.close(backend, effect.reason)
        elif type(effect) is m.SendBackend and self.parcels is not None:
            self.parcels.send(effect)
        elif type(effect) is m.UnpackBackend and self.parcels is not None:
            self.parcels.unpack(effect)
        else:
            raise TypeError(f"the host cannot perform {type(effect).__name__}")

    def _refuse(self, client: ClientLink, refusal: Refusal, is_cancelled: bool) -> None:
        sqlstate, text, is_fatal = refusal
        client.waiting = client.checking = False
        if client.left:
            return
        if not client.welcomed:
            client.site.greeter.not_served(client, sqlstate, text, is_cancelled)
            return
        if is_fatal:
            client.fail(sqlstate, text)
            return
        if client.site.general.log_pooler_errors:
            self.wording.request_refused(client, text)
        client.write(refuse_request(client.conversation, sqlstate, text))
        client.count_errors()
        client.look_at_input()

    def _probe(self, site: Site, number: int) -> None:
        def answered(query: InternalQuery) -> None:
            is_idle = backend.state.status == ord("I") and not backend.state.partial
            if query.error is None and is_idle:
                if scan.effects_of(text) is not None:
                    operator_queries.account_for(backend, query)
                self.system.tell(m.BackendProbed(site.address, number))
            else:
                backend.broke("the liveness probe failed")

        backend, text = site.backends[number], site.general.server_check_query.encode()
        lease_steps.run_query(backend, text, answered)

    def end_session(self, number: int) -> None:
        self.system.actors.pop(number, None)
        self.recorder.despawned(number)
        client = self.clients.pop(number, None)
        if client is not None:
            self.budget.forget(number)
            client.site.client_count -= 1
            client.site.last_left_us = self.reactor.now_us()
            if client.site.pinned.pop(number, None):
                self.headcount.add(client.site.pins_key, -1)
                client.site.cap_pins.remove(self.headcount, number)
            client.conversation.pin_refusal = None  # It refers back to the client.
            self.on_session_end(client)

    async def _open(self, site: Site, number: int) -> None:
        """Whatever goes wrong, the pool is told: it holds permits and a slot of its gate."""
        try:
            if self.berths is not None and not await self.berths.claim(site):
                self.system.tell(
                    m.OpenFailed(site.address, number, False, NO_ROOM, 1000, attempted=False)
                )
                return
            backend = await self._connect(site, number)
        except Exception as error:
            self._open_failed(site, number, connect_failure(error))
            return
        finally:
            site.connecting -= 1
        self.enter_backend(backend)

    async def _connect(self, site: Site, number: int) -> BackendLink:
        opened, backend = await self.servers.open(site), None
        try:
            await demotion.check(site, opened, self.clients.values())
            opened = await new_backend.prepare(site, opened)
            tune(opened.transport, site.general)
            own_address = opened.transport.get_extra_info("sockname")
            backend = BackendLink(site, number, opened)
            self.server_logins.opened(self._settings, site, opened)
            for phase, seconds in opened.phase_seconds.items():
                self.connect_phases[phase].add(int(seconds * 1e6), self.reactor.now_us())
            self.wording.backend_opened(backend, own_address)
            site.greeter.check.logged_in(opened)
        except BaseException:
            if backend is None:
                hang_up(opened)
            else:
                os.close(backend.transport.detach())
            raise
        site.failed_opens, site.last_failure = 0, None
        return backend

    def _open_failed(self, site: Site, number: int, failure: ConnectFailed) -> None:
        site.last_failure = failure
        site.greeter.check.login_failed(failure)
        site.failed_opens += 1
        retry_us = int(rest_s(site.failed_opens) * 1e6) if failure.transient else 0
        reason = ""
        try:
            reason = self.wording.failure_text(failure)
            self.wording.backend_failed(site, failure)
            if failure.sqlstate.startswith("28"):
                self.on_login_refused(site)
            self.server_logins.failed(self._settings, site, failure)
        finally:
            self.system.tell(
                m.OpenFailed(
                    site.address,
                    number,
                    failure.timed_out,
                    failure.message,
                    retry_us,
                    failure.sqlstate,
                    reason,
                )
            )

    def enter_backend(self, backend: BackendLink) -> None:
        site, number = backend.site, backend.number
        site.backends[number] = backend
        if site.address in self.system.actors:
            self.system.tell(m.BackendOpened(site.address, number))
            self._watch.cover(site)
        else:
            backend_close.close(backend, "its pool is gone")
