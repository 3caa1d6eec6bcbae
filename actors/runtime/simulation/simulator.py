"""Puts the actors, clients and servers of one run together."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.invariants import Invariants, require
from pgbaton.actors.messages import RUNTIME, Message, Outbox
from pgbaton.actors.pool.state import CLOSING, CONNECTING, PoolState
from pgbaton.actors.runtime.process.registry import ActorRegistry
from pgbaton.actors.runtime.simulation.clients import Clients
from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.demand import ClientScript
from pgbaton.actors.runtime.simulation.network import Network, Observer
from pgbaton.actors.runtime.simulation.servers import BackendKey, SimulatedServers
from pgbaton.actors.runtime.simulation.totals import PoolTotals
from pgbaton.actors.topology.planner import PoolKey, WorkerId
from pgbaton.actors.topology.routing import template_for
from pgbaton.actors.topology.settings import Settings


def _opens(message: Message, key: BackendKey) -> bool:
    """Whether it begins or ends the opening of that backend."""
    if isinstance(message, m.OpenBackend | m.UnpackBackend):
        return (message.pool, message.backend) == key
    is_answer = isinstance(message, m.BackendOpened | m.OpenFailed | m.BackendClosed)
    return is_answer and (message.to, getattr(message, "backend", 0)) == key


class Simulator(Actor):
    """The actors' runtime: it carries out their effects on simulated clients and servers."""

    def __init__(
        self,
        settings: Settings,
        seed: int,
        conditions: Conditions | None = None,
        *,
        checked: bool = True,
        observer: Observer | None = None,
        network: Network | None = None,
        worker_id: WorkerId | None = None,
    ) -> None:
        """With a `worker_id` it is one of several workers, and `network` is its process."""
        self.network = network = network or Network(seed, conditions or Conditions())
        network.actors[RUNTIME] = self
        self.registry = ActorRegistry(network.actors, seed, worker_id=worker_id)
        self.pool_totals: defaultdict[PoolKey, PoolTotals] = defaultdict(PoolTotals)
        self.servers = SimulatedServers(network)
        self.clients = Clients(network, self.servers, self.route, self.pool_totals)
        self.invariants = Invariants(network.actors, network.in_flight.values(), worker_id is None)
        self._checked = checked
        self._keys: dict[str, PoolKey] = {}  # Of every pool there has been, by address.
        self._unheard = 0  # Changes of limits that are still on their way.
        self._heard_us = 0  # When the last one arrived.
        if observer is not None:
            network.observers.append(observer)
        network.observers.append(self._delivered)
        self.reload(settings)

    def add(self, scripts: Iterable[ClientScript]) -> None:
        for script in scripts:
            self.clients.add(script)

    def reload(self, settings: Settings) -> None:
        self._settings = settings
        messages = self.registry.configure(settings)
        self._bring_up(self.registry.addresses, messages)

    def route(self, key: PoolKey) -> str | None:
        """The address of a pool, which is started if the settings have a template for it."""
        registry = self.registry
        if key not in registry.addresses and (user := template_for(self._settings, key)):
            messages = registry.start_pool(key, user)
            self._bring_up([key], messages + registry.update_janitor())
        return registry.addresses.get(key)

    def _bring_up(self, keys: Iterable[PoolKey], messages: list[Message]) -> None:
        for key in keys:
            address = self.registry.addresses[key]
            self._keys[address] = key
            timeout_ms = self.registry.settings_of(key).connect_timeout
            self.servers.connect_timeouts_us[address] = timeout_ms * 1000
            shares = self.registry.pool_limits[key].caps
            self.servers.caps_of[address] = tuple(share.cap for share in shares)
        self.servers.caps_changing(dict(self.registry.caps))
        for message in messages:
            self._unheard += isinstance(message, m.ConfigureCap | m.ConfigurePool)
            self.network.send(message)

    def run(self, until_us: int) -> None:
        self.network.run(until_us)

    def run_out(self, within_us: int) -> None:
        """Runs until every client has finished its script."""
        self.network.run(self.network.now_us + within_us, lambda: not self.clients.unfinished)
        require(not self.clients.unfinished, "every waiter finishes", list(self.clients.connected))

    def settle(self, within_us: int = 60_000_000) -> None:
        """Stops faults and demand. Every waiter must finish and every permit come home."""
        network = self.network
        network.conditions = network.conditions.without_faults()
        self.servers.down_until_us = 0
        for address in self._keys:
            network.send(m.SetPaused(address, False))
        self.clients.stop()
        self.run_out(within_us)
        for address in self._keys:
            network.send(m.RetirePool(address))
        for _ in range(2):  # A request for a permit outlives its need, on a timer.
            self.run(network.now_us + 100_000)
            network.run(network.now_us + within_us, self._is_quiet)
        require(self._is_quiet(), "everything comes home", list(self.servers.connections))
        self.invariants.check_at_rest()

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if isinstance(message, m.Attach | m.JoinBatch):
            self.clients.attached(
                message.session, message.backend, isinstance(message, m.JoinBatch)
            )
        elif isinstance(message, m.SetTimer):
            self.network.at(message.at_us, partial(self.network.send, m.Tick(message.actor)))
        elif isinstance(message, m.RefuseRequest):
            self.clients.refused(message.session, message.cause)
        elif isinstance(message, m.CancelQuery):
            self.clients.cancel_query(message.session)
        elif isinstance(message, m.Reclaim):
            self.clients.reclaim(message.session)
        elif isinstance(message, m.AwaitBoundary):
            self.clients.await_boundary(message.session)
        elif isinstance(message, m.Disconnect):
            self.clients.disconnect(message.session)
        elif isinstance(message, m.EndSession):
            self.clients.ended(message.session)
        elif isinstance(message, m.OpenBackend):
            self.pool_totals[self._keys[message.pool]].connects += 1
            self.servers.open((message.pool, message.backend))
        elif isinstance(message, m.ProbeBackend):
            self.servers.probe((message.pool, message.backend))
        elif isinstance(message, m.CloseBackend):
            self.servers.close((message.pool, message.backend))
        else:
            raise TypeError(f"the simulator cannot perform {type(message).__name__}")

    def _is_quiet(self) -> bool:
        return not (self.servers.connections or self.network.in_flight)

    def _delivered(self, now_us: int, message: Message, outputs: list[Message]) -> None:
        if isinstance(message, m.Evicted):
            self.pool_totals[self._keys[message.pool]].evictions += 1
        elif isinstance(message, (m.ConfigureCap, m.ConfigurePool)):
            self._unheard += sum(isinstance(output, m.ConfigureCap) for output in outputs) - 1
            self._heard_us = now_us
            if not self._unheard:
                self.servers.caps_in_force()
        if self._checked:
            self.invariants.check_step(message, outputs)
            if isinstance(pool := self.network.actors.get(message.to), PoolState):
                self._check_opens(pool)
                if isinstance(message, m.Exhausted) and not (self._unheard or pool.limits.shared):
                    self._check_refusals(pool, message.cap, outputs)

    def _check_opens(self, pool: PoolState) -> None:
        for backend in pool.opening:
            key = (pool.address, backend.number)
            if backend.phase == CONNECTING and not self.servers.is_connecting(key):
                pending = any(_opens(each, key) for each in self.network.in_flight.values())
                require(pending, "every attempt to open a backend is answered", key)

    def _check_refusals(self, pool: PoolState, cap: str, outputs: list[Message]) -> None:
        # An offer, a claim, its answer and the refusal may each have been on their way.
        known_us = self.network.now_us - 4 * self.network.conditions.coordinator_delay_us[1]
        if known_us <= self._heard_us or not any(
            type(each) is m.CheckoutFailed for each in outputs
        ):
            return
        for other in self.network.actors.values():
            if not isinstance(other, PoolState) or other.limits.keeps_young:
                continue
            is_rival = self._keys[other.address] != self._keys[pool.address]
            has_idle = any(cap in b.permits and b.since_us < known_us for b in other.idle)
            settled = sum(
                CONNECTING < b.phase < CLOSING and b.opened_us < known_us
                for b in other.backends.values()
            )
            is_spare = is_rival and has_idle and settled > other.floor_under(cap)
            require(not is_spare, "nobody is refused beside an idle backend", cap, other.address)
