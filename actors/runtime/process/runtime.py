"""Runs the actors under the event loop: carries out their effects, and supervises them."""

import logging
import secrets
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.messages import Message
from pgbaton.actors.runtime.base.mailbox import ActorSystem
from pgbaton.actors.runtime.base.timers import Timers
from pgbaton.actors.runtime.io.reactor import Reactor
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.process.backends import Backends
from pgbaton.actors.runtime.process.idle_pools import may_rest, unused_pools
from pgbaton.actors.runtime.process.registry import ActorRegistry
from pgbaton.actors.runtime.process.siblings import OtherGeneration, Siblings
from pgbaton.actors.runtime.process.supervisor import Supervisor
from pgbaton.actors.runtime.proxy import pins
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.dialect import NATIVE, Dialect
from pgbaton.actors.runtime.proxy.dispatcher import EffectDispatcher
from pgbaton.actors.runtime.proxy.dropped_databases import DroppedDatabases
from pgbaton.actors.runtime.proxy.lease_driver import LeaseDriver
from pgbaton.actors.runtime.proxy.memory import MemoryBudget
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.replication import Tunnels
from pgbaton.actors.runtime.proxy.server_watch import ServerWatch
from pgbaton.actors.runtime.stats.debug_log import LoggingCoordinator, log_effect
from pgbaton.actors.runtime.stats.server_logins import ServerLogins
from pgbaton.actors.runtime.trace.recorder import Recorder
from pgbaton.actors.session.actor import Session
from pgbaton.actors.session.lease import LeaseState
from pgbaton.actors.topology import routing
from pgbaton.actors.topology.planner import PoolKey
from pgbaton.actors.topology.settings import Database, General, Settings, User
from pgbaton.protocol.relay import screening
from pgbaton.protocol.relay.detached import objection_to_held

log = logging.getLogger("pgbaton.pool")

SHUTDOWN_TEXT = reasons.SHUTDOWN
_ForClient = m.RefuseRequest | m.CancelQuery | m.Reclaim | m.AwaitBoundary | m.Disconnect


def _screening_rules(general: General) -> tuple[int, bool]:
    return general.max_packet_size, general.disable_pqexec


def _screen(client: ClientConnection, general: General) -> None:
    conversation = client.conversation
    screening.set_rules(conversation, *_screening_rules(general))
    is_queued = client.lease == LeaseState.WAITING and client.logged_in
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
        dispatcher = EffectDispatcher(self.clients, self.perform)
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
        self.leases = LeaseDriver(self.budget, self.servers)
        self.server_logins = ServerLogins()
        self.backends = Backends(
            self.servers,
            self._watch,
            self.leases,
            self.server_logins,
            self.clients,
            lambda: self._settings,
            self._claim_room,
            hooks.server_refused,
        )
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
                client.dismiss(reasons.POOL_REMOVED)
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
                    client.dismiss(reasons.POOL_REMOVED)
            elif client.user in revoked:
                client.dismiss("terminating connection because its user was removed")

    def add_pool(
        self, address: str, general: General, database: Database, user: User
    ) -> PoolRuntime:
        pool = PoolRuntime(
            self.system, self.reactor, address, general, database, user, self.registry.cap_pins
        )
        pool.client_counts, pool.dialect = self.client_counts, self.dialect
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
                self.leases.forget(pool)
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
        client.conversation.max_named = client.pool.general.max_client_prepared_statements
        client.conversation.max_named_bytes = client.pool.general.max_client_prepared_bytes
        _screen(client, client.pool.general)
        client.pool.client_count += 1
        client.pool.logins += 1
        self.system.actors[client.number] = Session(client.number, client.pool.address)
        self.recorder.spawned(client.number)

    def end_session(self, number: int) -> None:
        self.system.actors.pop(number, None)
        self.recorder.despawned(number)
        client = self.clients.pop(number, None)
        if client is not None:
            self.budget.forget(number)
            client.pool.client_count -= 1
            client.pool.last_left_us = self.reactor.now_us()
            pins.forget(client)
            client.conversation.pin_refusal = None  # It refers back to the client.
            self._hooks.session_ended(client)

    def cancel(self, client: ClientConnection, done: Callable[[], None]) -> None:
        """Calls `done` once the cancel can no longer reach anything."""
        self._cancel_done[client.number] = done
        self.system.tell(m.CancelRequested(client.number))
        if self._cancel_done.pop(client.number, None):
            done()

    def perform(self, effect: Message) -> None:
        if type(effect) is m.SetTimer:
            self.timers.set(effect.actor, effect.at_us)
        elif type(effect) is m.EndSession:
            self.end_session(effect.session)
        elif isinstance(effect, m.OpenBackend | m.ProbeBackend | m.CloseBackend):
            log_effect(effect)
            self.backends.perform(self.pools[effect.pool], effect)
        elif isinstance(effect, m.SendBackend | m.UnpackBackend):
            self.siblings.transfer(effect)
        elif isinstance(effect, _ForClient):
            if (client := self.clients.get(effect.session)) is not None:
                self._perform_for(client, effect)
        else:
            raise TypeError(f"the runtime cannot perform {type(effect).__name__}")

    def _perform_for(self, client: ClientConnection, effect: _ForClient) -> None:
        if isinstance(effect, m.RefuseRequest):
            self.leases.refused(client, effect)
        elif isinstance(effect, m.CancelQuery):
            client.cancel_query(self._cancel_done.pop(effect.session))
        elif isinstance(effect, m.Reclaim):
            self.leases.reclaim(client)
        elif isinstance(effect, m.AwaitBoundary):
            client.await_boundary()
        else:
            client.fail(effect.sqlstate, effect.text, effect.cause, effect.reason)

    async def _claim_room(self, pool: PoolRuntime) -> str | None:
        return await self.other_generation.claim(pool) if self.other_generation else None
