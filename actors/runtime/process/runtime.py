"""Runs the actors under the event loop: carries out their effects, and supervises them."""

import logging
import os
import secrets
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.latency import Latency
from pgbaton.actors.messages import Message
from pgbaton.actors.runtime.base.mailbox import ActorSystem
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.base.timers import Timers
from pgbaton.actors.runtime.io.reactor import Reactor
from pgbaton.actors.runtime.io.sockets import tune
from pgbaton.actors.runtime.postgres import new_backend
from pgbaton.actors.runtime.postgres.client import hang_up
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.failures import connect_failure
from pgbaton.actors.runtime.postgres.health import rest_s
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.process.idle_pools import may_rest, unused_pools
from pgbaton.actors.runtime.process.registry import ActorRegistry
from pgbaton.actors.runtime.process.siblings import OtherGeneration, Siblings
from pgbaton.actors.runtime.process.supervisor import Supervisor
from pgbaton.actors.runtime.proxy import backend_close, demotion, lease_steps, operator_queries
from pgbaton.actors.runtime.proxy.batching.batch import BatchDispatcher
from pgbaton.actors.runtime.proxy.connections import (
    BackendConnection,
    ClientConnection,
    EffectDispatcher,
)
from pgbaton.actors.runtime.proxy.dialect import NATIVE, Dialect, Refusal
from pgbaton.actors.runtime.proxy.dropped_databases import DroppedDatabases
from pgbaton.actors.runtime.proxy.memory import MemoryBudget
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.replication import Tunnels
from pgbaton.actors.runtime.proxy.server_watch import ServerWatch
from pgbaton.actors.runtime.stats.debug_log import LoggingCoordinator, log_effect
from pgbaton.actors.runtime.stats.server_logins import ServerLogins
from pgbaton.actors.runtime.trace.recorder import Recorder
from pgbaton.actors.session.actor import Session
from pgbaton.actors.topology import routing
from pgbaton.actors.topology.planner import PoolKey
from pgbaton.actors.topology.settings import Database, General, Settings, User
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay import screening
from pgbaton.protocol.relay.detached import objection_to_held, refuse_request
from pgbaton.protocol.sql import scan

log = logging.getLogger("pgbaton.pool")

SHUTDOWN_TEXT = reasons.SHUTDOWN


def _screening_rules(general: General) -> tuple[int, bool]:
    return general.max_packet_size, general.disable_pqexec


def _screen(client: ClientConnection, general: General) -> None:
    conversation = client.conversation
    screening.set_rules(conversation, *_screening_rules(general))
    is_queued = client.waiting and client.logged_in and client.batch is None
    if is_queued and (objection := objection_to_held(conversation)):
        client.fail(objection.sqlstate, objection.message)


class LoginHooks(NamedTuple):
    """What the login service, which is built on the runtime, must hear of."""

    session_ended: Callable[[ClientConnection], None] = lambda client: None
    server_refused: Callable[[PoolRuntime], None] = lambda pool: None
    paused: Callable[[set[str]], None] = lambda databases: None
    dropping: Callable[[list[str]], None] = lambda server_databases: None


class Runtime:
    def __init__(
        self,
        siblings: Siblings | None = None,
        dialect: Dialect = NATIVE,
        hooks: LoginHooks | None = None,
    ) -> None:
        self.siblings = siblings = siblings or Siblings()
        self._hooks = hooks = hooks or LoginHooks()
        worker_id = siblings.worker_id
        self.clients: dict[int, ClientConnection] = {}
        dispatcher = EffectDispatcher(self.clients, BatchDispatcher(self.clients), self.perform)
        self.system = ActorSystem(dispatcher, Supervisor(self).handle_failure, siblings.send)
        self.reactor = Reactor()
        self.budget = MemoryBudget(self.clients)
        self.timers = Timers(self.system)
        self.servers = Servers(borrow_client_key=siblings.borrow_client_key)
        self.tunnels = Tunnels(self.servers)
        self.dropped_databases = DroppedDatabases(
            lambda: self.pools.values(), hooks.dropping, siblings.close_connections
        )
        self._watch = ServerWatch(self.servers)
        self.client_counts = siblings.client_counts
        self.dialect = dialect
        self.other_generation: OtherGeneration | None = None  # Only during an upgrade.
        self.pools_started: Counter[str] = Counter()  # At run time, by entry of `pools`.
        self.pools_retired: Counter[str] = Counter()
        self._settings = Settings(pools={})
        self._listed: set[PoolKey] = set()  # The pools of a database's own `users`.
        self.paused: set[str] = set()
        self.connect_phases: defaultdict[str, Latency] = defaultdict(Latency)
        self.server_logins = ServerLogins()
        self.pools: dict[str, PoolRuntime] = {}  # By the address of their pool.
        self.routes: dict[tuple[str, str], PoolRuntime] = {}  # By (database, user).
        self.registry = ActorRegistry(
            self.system.actors, secrets.randbits(63), LoggingCoordinator, worker_id
        )
        self.recorder = Recorder(
            self.system, self.registry.seed, f"worker-{worker_id.index}" if worker_id else "main"
        )
        self._cancel_done: dict[int, Callable[[], None]] = {}

    def configure(self, settings: Settings) -> None:
        before = set(self.system.actors)
        dynamic = self.registry.dynamic
        messages = self.registry.configure(settings)
        old, self._settings = self._settings, settings
        if _screening_rules(old.general) != _screening_rules(settings.general):
            for client in list(self.clients.values()):
                _screen(client, settings.general)
        self.pools_retired.update(
            routing.entry_name(old, name)
            for name, _ in dynamic.keys() - self.registry.dynamic.keys()
        )
        for address in [each for each in self.system.actors if each not in before]:
            self.recorder.spawned(address)
        self.recorder.configure(settings)
        self.reactor.use_ring(settings.general.io_uring)
        self.budget.limit = settings.general.max_memory_usage
        addresses = self.registry.addresses
        removed = {self.routes.pop(key) for key in self.routes.keys() - addresses.keys()}
        named = routing.named_databases(settings)
        self._listed = {(name, user.username) for name in named for user in named[name].users}
        for name, database in named.items():
            for user in routing.standing_users(settings, database):
                pool = self.routes.get((name, user.username))
                if pool is None:
                    self.add_pool(addresses[name, user.username], settings.general, database, user)
                else:
                    messages += self._watch.update(pool, settings.general, database, user)
        for key, user in self.registry.dynamic.items():
            database = routing.entry_of(settings, key[0])
            messages += self._watch.update(self.routes[key], settings.general, database, user)
        for key in dynamic.keys() - self.registry.dynamic.keys():
            if (pool := self.routes.get(key)) and pool.own_parameters:  # Now a configured user.
                pool.own_parameters = {}
                messages.append(m.Reconnect(pool.address))
        for message in messages:
            self.system.tell(message)
        self.paused = set(routing.still_served(settings, self.paused))
        if removed:
            self.tunnels.end(removed)
            for client in [client for client in self.clients.values() if client.pool in removed]:
                lease_steps.dismiss(client, reasons.POOL_REMOVED)
        self._dismiss_from_shared_pools(routing.revoked_users(old, settings))

    def _dismiss_from_shared_pools(self, revoked: set[str]) -> None:
        """Nobody stays under a role that the settings no longer give them."""
        if routing.ignores_names(self._settings.general):
            revoked = set()
        for client in list(self.clients.values()):
            pool = client.pool
            if pool.view.retired:
                continue
            if not routing.is_shared(pool.database, pool.user.username):
                if client.user != pool.user.username:
                    lease_steps.dismiss(client, reasons.POOL_REMOVED)
            elif client.user in revoked:
                lease_steps.dismiss(client, "terminating connection because its user was removed")

    def add_pool(
        self, address: str, general: General, database: Database, user: User
    ) -> PoolRuntime:
        pool = PoolRuntime(
            self.system, self.reactor, address, general, database, user, self.registry.cap_pins
        )
        pool.client_counts, pool.dialect = self.client_counts, self.dialect
        pool.login_replies.check.servers = self.servers
        pool.close_connections = partial(self.dropped_databases.statement_seen, pool)
        self.pools[address] = self.routes[pool.name, user.username] = pool
        if self.is_paused(pool.name):
            self.system.tell(m.SetPaused(address, True))
        return pool

    def configured_pool(self, key: PoolKey) -> PoolRuntime | None:
        """The pool of an entry in a database's own `users`."""
        return self.routes.get(key) if key in self._listed else None

    def dynamic_pool(self, key: PoolKey) -> PoolRuntime | None:
        """The pool that a template gives `key`, started if need be. None without a template."""
        if key in self.routes:
            return None if key in self._listed else self.routes[key]
        user = routing.template_for(self._settings, key)
        if user is None:
            return None
        if key[0] not in self._settings.pools and all(key[0] != name for name, _ in self.routes):
            self.dialect.database_registered(key[0])
        spawned, messages = self.registry.start_pool(key, user)
        for address in spawned:
            self.recorder.spawned(address)
        general, database = self._settings.general, routing.entry_of(self._settings, key[0])
        pool = self.add_pool(self.registry.addresses[key], general, database, user)
        self.pools_started[routing.entry_name(self._settings, pool.name)] += 1
        for message in messages:
            self.system.tell(message)
        return pool

    def collect_idle_pools(self) -> None:
        """Retires the dynamic pools that are out of use, and lets those without clients shrink."""
        registry = self.registry
        pools = {key: self.routes[key] for key in registry.dynamic}
        now_us = self.reactor.now_us()
        for key in unused_pools(self._settings, pools, self.tunnels.pools(), now_us):
            self.dialect.pool_collected(pools[key])
            del self.routes[key], pools[key]
            self.pools_retired[routing.entry_name(self._settings, key[0])] += 1
            self.system.tell(registry.retire_pool(key))
        for key, pool in pools.items():
            if (resting := may_rest(pool)) != (key in registry.resting):
                self.system.tell(registry.set_resting(key, resting))
        for message in self.registry.update_janitor():
            self.system.tell(message)

    def forget_empty_pools(self) -> None:
        for pool in list(self.pools.values()):
            if pool.view.retired and not (pool.view.backends or pool.client_count):
                del self.pools[pool.address]
                self.system.actors.pop(pool.address, None)
                self.recorder.despawned(pool.address)
        ended, messages = self.registry.forget_caps([pool.view for pool in self.pools.values()])
        for address in ended:
            self.recorder.despawned(address)
        for message in messages:
            self.system.tell(message)

    def set_paused(self, databases: list[str], paused: bool) -> None:
        names = set(databases)
        self.paused = self.paused | names if paused else self.paused - names
        if paused:
            self._hooks.paused(names)
        for pool in list(self.pools.values()):
            if routing.is_among(self._settings, pool.name, names):
                self.system.tell(m.SetPaused(pool.address, self.is_paused(pool.name)))

    def is_paused(self, database: str) -> bool:
        return routing.is_among(self._settings, database, self.paused)

    def add_client(self, client: ClientConnection) -> None:
        self.clients[client.number] = client
        client.budget = self.budget
        client.conversation.close_connections = client.pool.close_connections
        client.conversation.max_named = client.pool.general.max_client_prepared_statements
        client.conversation.max_named_bytes = client.pool.general.max_client_prepared_bytes
        _screen(client, client.pool.general)
        client.pool.client_count += 1
        client.pool.logins += 1
        self.system.actors[client.number] = Session(client.number, client.pool.address)
        self.recorder.spawned(client.number)

    def cancel(self, client: ClientConnection, done: Callable[[], None]) -> None:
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
            self._refuse(client, self.dialect.refusal(client, effect), effect.cause == "cancelled")
        elif type(effect) is m.CancelQuery:
            done = self._cancel_done.pop(effect.session)
            lease_steps.cancel_query(self.clients[effect.session], done)
        elif type(effect) is m.Reclaim:
            if effect.session in self.clients:
                lease_steps.reclaim(self.clients[effect.session])
        elif type(effect) is m.EndSession:
            self.end_session(effect.session)
        elif type(effect) is m.OpenBackend:
            log_effect(effect)
            pool = self.pools[effect.pool]
            if effect.overflow:
                waiters = pool.view.waiters
                oldest = self.clients.get(waiters[0].session) if waiters else None
                self.dialect.overflow_used(pool, oldest)
            pool.connecting += 1
            spawn(self._open(pool, effect.backend))
        elif type(effect) is m.ProbeBackend:
            log_effect(effect)
            self._probe(self.pools[effect.pool], effect.backend)
        elif type(effect) is m.CloseBackend:
            log_effect(effect)
            backend = self.pools[effect.pool].backends.get(effect.backend)
            if backend is None or backend.closing:
                return  # Whoever began to close it knows the reason better.
            if backend.client is not None or backend.batch is not None:
                lease_steps.give_up(
                    backend, effect.reason
                )  # Or they would hear that they cancelled.
            else:
                backend_close.close(backend, effect.reason)
        elif isinstance(effect, m.SendBackend | m.UnpackBackend):
            self.siblings.transfer(effect)
        else:
            raise TypeError(f"the host cannot perform {type(effect).__name__}")

    def _refuse(self, client: ClientConnection, refusal: Refusal, is_cancelled: bool) -> None:
        sqlstate, text, is_fatal = refusal
        client.waiting = client.checking = False
        if client.left:
            return
        if not client.logged_in:
            client.pool.login_replies.not_served(client, sqlstate, text, is_cancelled)
            return
        if is_fatal:
            client.fail(sqlstate, text)
            return
        if client.pool.general.log_pooler_errors:
            self.dialect.request_refused(client, text)
        client.write(refuse_request(client.conversation, sqlstate, text))
        client.count_errors()
        client.look_at_input()

    def _probe(self, pool: PoolRuntime, number: int) -> None:
        def answered(query: InternalQuery) -> None:
            is_idle = backend.state.status == ord("I") and not backend.state.partial
            if query.error is None and is_idle:
                if scan.effects_of(text) is not None:
                    operator_queries.account_for(backend, query)
                self.system.tell(m.BackendProbed(pool.address, number))
            else:
                backend.broke("the liveness probe failed")

        backend, text = pool.backends[number], pool.general.server_check_query.encode()
        lease_steps.run_query(backend, text, answered)

    def end_session(self, number: int) -> None:
        self.system.actors.pop(number, None)
        self.recorder.despawned(number)
        client = self.clients.pop(number, None)
        if client is not None:
            self.budget.forget(number)
            client.pool.client_count -= 1
            client.pool.last_left_us = self.reactor.now_us()
            if client.pool.pinned.pop(number, None):
                self.client_counts.add(client.pool.pins_key, -1)
                client.pool.cap_pins.remove(self.client_counts, number)
            client.conversation.pin_refusal = None  # It refers back to the client.
            self._hooks.session_ended(client)

    async def _open(self, pool: PoolRuntime, number: int) -> None:
        """Whatever goes wrong, the pool is told: it holds permits and a slot of its gate."""
        try:
            if self.other_generation and (no_room := await self.other_generation.claim(pool)):
                self.system.tell(
                    m.OpenFailed(pool.address, number, False, no_room, 1000, attempted=False)
                )
                return
            backend = await self._connect(pool, number)
        except Exception as error:
            self._open_failed(pool, number, connect_failure(error))
            return
        finally:
            pool.connecting -= 1
        self.enter_backend(backend)

    async def _connect(self, pool: PoolRuntime, number: int) -> BackendConnection:
        opened, backend = await self.servers.open(pool), None
        try:
            await demotion.check(pool, opened, self.clients.values())
            opened = await new_backend.prepare(pool, opened)
            tune(opened.transport, pool.general)
            own_address = opened.transport.get_extra_info("sockname")
            backend = BackendConnection(pool, number, opened)
            self.server_logins.opened(self._settings, pool, opened)
            for phase, seconds in opened.phase_seconds.items():
                self.connect_phases[phase].add(int(seconds * 1e6), self.reactor.now_us())
            self.dialect.backend_opened(backend, own_address)
            pool.login_replies.check.logged_in(opened)
        except BaseException:
            if backend is None:
                hang_up(opened)
            else:
                os.close(backend.transport.detach())
            raise
        pool.failed_opens, pool.last_failure = 0, None
        return backend

    def _open_failed(self, pool: PoolRuntime, number: int, failure: ConnectFailed) -> None:
        pool.last_failure = failure
        pool.login_replies.check.login_failed(failure)
        pool.failed_opens += 1
        retry_us = int(rest_s(pool.failed_opens) * 1e6) if failure.transient else 0
        reason = ""
        try:
            reason = self.dialect.failure_text(failure)
            self.dialect.backend_failed(pool, failure)
            if failure.sqlstate.startswith("28"):
                self._hooks.server_refused(pool)
            self.server_logins.failed(self._settings, pool, failure)
        finally:
            self.system.tell(
                m.OpenFailed(
                    pool.address,
                    number,
                    failure.timed_out,
                    failure.message,
                    retry_us,
                    failure.sqlstate,
                    reason,
                )
            )

    def enter_backend(self, backend: BackendConnection) -> None:
        pool, number = backend.pool, backend.number
        pool.backends[number] = backend
        if pool.address in self.system.actors:
            self.system.tell(m.BackendOpened(pool.address, number))
            self._watch.cover(pool)
        else:
            backend_close.close(backend, "its pool is gone")
