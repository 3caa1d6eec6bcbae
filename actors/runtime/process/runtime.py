"""Runs the actors under the event loop, and carries out their effects."""

import logging
import secrets
from collections.abc import Callable
from typing import NamedTuple

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.messages import Message
from pgbaton.actors.runtime.base.mailbox import ActorSystem, Supervise, unsupervised
from pgbaton.actors.runtime.base.timers import Timers
from pgbaton.actors.runtime.io.reactor import Reactor
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.process.backends import Backends
from pgbaton.actors.runtime.process.registry import ActorRegistry
from pgbaton.actors.runtime.process.route_table import RouteTable, TableHooks
from pgbaton.actors.runtime.process.siblings import OtherGeneration, Siblings
from pgbaton.actors.runtime.proxy import pins
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.dialect import NATIVE, Dialect
from pgbaton.actors.runtime.proxy.dispatcher import EffectDispatcher
from pgbaton.actors.runtime.proxy.dropped_databases import DroppedDatabases
from pgbaton.actors.runtime.proxy.lease_driver import LeaseDriver
from pgbaton.actors.runtime.proxy.memory import MemoryBudget
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime, PoolServices
from pgbaton.actors.runtime.proxy.replication import Tunnels
from pgbaton.actors.runtime.proxy.route import Route
from pgbaton.actors.runtime.proxy.server_watch import ServerWatch
from pgbaton.actors.runtime.stats.debug_log import LoggingCoordinator, log_effect
from pgbaton.actors.runtime.stats.server_logins import ServerLogins
from pgbaton.actors.runtime.trace.recorder import Recorder
from pgbaton.actors.session.actor import Session
from pgbaton.actors.session.lease import LeaseState
from pgbaton.actors.topology.revision import Revision, revise
from pgbaton.actors.topology.settings import General, Settings
from pgbaton.actors.topology.steps import Steps, finish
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
        supervise: Supervise = unsupervised,
    ) -> None:
        self.siblings = siblings = siblings or Siblings()
        self._hooks = hooks = hooks or LoginHooks()
        worker_id = siblings.worker_id
        self.clients: dict[int, ClientConnection] = {}
        dispatcher = EffectDispatcher(self.clients, self.perform)
        self.system = ActorSystem(dispatcher, supervise, siblings.send)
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
        self.leases = LeaseDriver(self.budget, self.servers)
        self.server_logins = ServerLogins()
        self.backends = Backends(
            self.servers,
            self._watch,
            self.leases,
            self.server_logins,
            self.clients,
            lambda: self.table.settings,
            self._claim_room,
            hooks.server_refused,
        )
        seed = secrets.randbits(63)
        self.recorder = Recorder(
            self.system, seed, f"worker-{worker_id.index}" if worker_id else "main"
        )
        self.registry = ActorRegistry(
            self.system.actors, seed, LoggingCoordinator, worker_id, self.recorder.spawned
        )
        self.table: RouteTable = RouteTable(
            self.system,
            self.registry,
            self.recorder,
            self._watch,
            self.tunnels,
            dialect,
            self.clients,
            TableHooks(self._new_pool, self.leases.forget, hooks.paused),
        )
        self.pools: dict[str, PoolRuntime] = self.table.pools
        self._cancel_done: dict[int, Callable[[], None]] = {}

    def configure(self, settings: Settings) -> None:
        """Without interruption, for the start."""
        finish(self.follow(finish(revise(self.table.revision, settings))))

    def follow(self, revision: Revision, everything: bool = False) -> Steps[None]:
        """See `RouteTable.follow`."""
        general = revision.settings.general
        if _screening_rules(self.table.settings.general) != _screening_rules(general):
            for client in list(self.clients.values()):
                _screen(client, general)
        self.reactor.use_ring(general.io_uring)
        self.budget.limit = general.max_memory_usage
        return self.table.follow(revision, everything)

    def _new_pool(self, address: str, route: Route) -> PoolRuntime:
        services = PoolServices(
            self.system,
            self.reactor,
            self.client_counts,
            self.registry.cap_pins,
            self.dialect,
            self.dropped_databases.statement_seen,
        )
        return PoolRuntime(services, address, route, route.settings)

    def add_client(self, client: ClientConnection) -> None:
        self.clients[client.number] = client
        client.conversation.max_named = client.pool.general.max_client_prepared_statements
        client.conversation.max_named_bytes = client.pool.general.max_client_prepared_bytes
        _screen(client, client.pool.general)
        client.route.clients.add(client.number)
        client.pool.logins += 1
        self.system.actors[client.number] = Session(client.number, client.pool.address)
        self.recorder.spawned(client.number)

    def end_session(self, number: int) -> None:
        self.system.actors.pop(number, None)
        self.recorder.despawned(number)
        client = self.clients.pop(number, None)
        if client is not None:
            self.budget.forget(number)
            client.route.clients.remove(client.number)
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
