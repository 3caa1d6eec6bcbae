"""The simulated hosts of a fleet's production actors: a worker, and the hub."""

from functools import partial
from typing import TYPE_CHECKING

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.caps.remote.cap_client import Embassy
from pgbaton.actors.caps.remote.cap_server import Registrar
from pgbaton.actors.caps.remote.envelopes import Letter
from pgbaton.actors.caps.remote.expiry import PARCEL_LIFE_US
from pgbaton.actors.invariants import Invariants
from pgbaton.actors.limits import holder_of
from pgbaton.actors.messages import HOST, Message, Outbox
from pgbaton.actors.pool.state import PoolState
from pgbaton.actors.runtime.simulation.process import Process
from pgbaton.actors.runtime.simulation.servers import Connection
from pgbaton.actors.runtime.simulation.simulator import Simulator
from pgbaton.actors.topology.planner import Seat

if TYPE_CHECKING:
    from pgbaton.actors.runtime.simulation.cluster import Fleet

BEAT_US = 250_000


class Worker(Simulator):
    def __init__(self, fleet: "Fleet", node: int, seat: Seat) -> None:
        self.fleet, self.node, self.seat = fleet, node, seat
        self.parcels: dict[str, Connection] = {}
        self.embassy = Embassy(seat.holder, fleet.world.now_us, self.pools, fleet.terms)
        self.process = process = Process(fleet.world, self.embassy.send, self._flush)
        seed = fleet.world.random.getrandbits(32)
        super().__init__(fleet.settings, seed, checked=fleet.checked, network=process, seat=seat)
        process.every(BEAT_US, lambda: process.tell(self.embassy.beat(process.now_us)))

    def pools(self) -> list[PoolState]:
        return [actor for actor in self.network.actors.values() if isinstance(actor, PoolState)]

    def receive(self, letter: Letter) -> None:
        process = self.process
        process.step(lambda: process.tell(self.embassy.receive(letter, process.now_us)))

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if isinstance(message, m.SendBackend):
            self._send_backend(message)
        elif isinstance(message, m.UnpackBackend):
            key = (message.pool, message.backend)
            if connection := self.parcels.pop(message.parcel, None):
                self.servers.connections[key] = connection
                out.append(m.BackendOpened(*key))
            else:
                out.append(m.BackendClosed(*key))
        else:
            if isinstance(message, m.CloseBackend) and self.embassy.has_lapsed(now_us):
                self.servers.vacate((message.pool, message.backend))
            super().handle(message, now_us, out)
            if isinstance(message, m.OpenBackend):
                self.fleet.count_connections()

    def _send_backend(self, order: m.SendBackend) -> None:
        fleet, key = self.fleet, (order.pool, order.backend)
        heir = fleet.workers[holder_of(order.heir)]
        can_travel = heir.node == self.node and heir.process.alive and self.servers.works(key)
        if not can_travel or self.network.happens(self.network.conditions.move_failure):
            self.servers.close(key)
            return
        fleet.moves += 1
        parcel = str(fleet.moves)
        heir.parcels[parcel] = self.servers.connections.pop(key)
        heir.process.at(fleet.world.now_us + PARCEL_LIFE_US, partial(heir.discard, parcel))
        left = m.BackendLeft(*key, order.heir, parcel)
        self.network.after(self.network.conditions.round_trip_us, partial(self.network.send, left))

    def discard(self, parcel: str) -> None:
        self.parcels.pop(parcel, None)

    def _flush(self) -> None:
        letters, self.embassy.letters = self.embassy.letters, []
        for letter in letters:
            self.fleet.carry(letter, to_hub=True)


class Hub(Actor):
    def __init__(self, fleet: "Fleet", node: int, epoch: int) -> None:
        self.fleet, self.node = fleet, node
        self.process = process = Process(fleet.world, lambda m: self.registrar.send(m), self._flush)
        self.registrar: Registrar = Registrar(
            process.actors, epoch, fleet.holders, fleet.terms, process.now_us
        )
        process.actors[HOST] = self
        self.invariants = Invariants(process.actors, process.in_flight.values(), is_whole=False)
        if fleet.checked:
            process.observers.append(lambda _, said, out: self.invariants.check_step(said, out))
        process.every(BEAT_US, lambda: process.tell(self.registrar.expire(process.now_us)))

    def receive(self, letter: Letter) -> None:
        process = self.process
        process.step(lambda: process.tell(self.registrar.receive(letter, process.now_us)))

    def holder_gone(self, holder: str) -> None:
        self.process.step(lambda: self.process.tell(self.registrar.holder_gone(holder)))

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        assert isinstance(message, m.SetTimer)
        self.process.at(message.at_us, partial(self.process.send, m.Tick(message.actor)))

    def _flush(self) -> None:
        letters, self.registrar.letters = self.registrar.letters, []
        for letter in letters:
            self.fleet.carry(letter, to_hub=False)
