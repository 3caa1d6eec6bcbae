"""The simulated processes that run the production actors: a worker, and the hub."""

from functools import partial
from typing import TYPE_CHECKING

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.caps.remote.cap_client import CapClient
from pgbaton.actors.caps.remote.cap_server import CapServer
from pgbaton.actors.caps.remote.envelopes import Envelope
from pgbaton.actors.caps.remote.expiry import TRANSFER_LIFE_US
from pgbaton.actors.invariants import Invariants
from pgbaton.actors.limits import holder_of
from pgbaton.actors.messages import RUNTIME, Message, Outbox
from pgbaton.actors.pool.state import PoolState
from pgbaton.actors.runtime.simulation.servers import Connection
from pgbaton.actors.runtime.simulation.simulator import Simulator
from pgbaton.actors.topology.planner import WorkerId
from tests.support.simulation.process import Process

if TYPE_CHECKING:
    from tests.support.simulation.cluster import SimulatedCluster

HEARTBEAT_US = 250_000


class SimulatedWorker(Simulator):
    def __init__(self, cluster: "SimulatedCluster", node: int, worker_id: WorkerId) -> None:
        self.cluster, self.node, self.worker_id = cluster, node, worker_id
        self.transfers: dict[str, Connection] = {}
        self.cap_client = CapClient(
            worker_id.holder, cluster.world.now_us, self.pools, cluster.expiry
        )
        self.process = process = Process(cluster.world, self.cap_client.send, self._flush)
        seed = cluster.world.random.getrandbits(32)
        super().__init__(
            cluster.settings, seed, checked=cluster.checked, network=process, worker_id=worker_id
        )
        process.every(HEARTBEAT_US, lambda: process.tell(self.cap_client.heartbeat(process.now_us)))

    def pools(self) -> list[PoolState]:
        return [actor for actor in self.network.actors.values() if isinstance(actor, PoolState)]

    def receive(self, envelope: Envelope) -> None:
        process = self.process
        process.step(lambda: process.tell(self.cap_client.receive(envelope, process.now_us)))

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if isinstance(message, m.SendBackend):
            self._send_backend(message)
        elif isinstance(message, m.UnpackBackend):
            key = (message.pool, message.backend)
            if connection := self.transfers.pop(message.transfer, None):
                self.servers.connections[key] = connection
                out.append(m.BackendOpened(*key))
            else:
                out.append(m.BackendClosed(*key))
        else:
            if isinstance(message, m.CloseBackend) and self.cap_client.has_lapsed(now_us):
                self.servers.close_connections((message.pool, message.backend))
            super().handle(message, now_us, out)
            if isinstance(message, m.OpenBackend):
                self.cluster.count_connections()

    def _send_backend(self, order: m.SendBackend) -> None:
        cluster, key = self.cluster, (order.pool, order.backend)
        recipient = cluster.workers[holder_of(order.recipient)]
        can_travel = (
            recipient.node == self.node and recipient.process.alive and self.servers.works(key)
        )
        if not can_travel or self.network.happens(self.network.conditions.move_failure):
            self.servers.close(key)
            return
        cluster.moves += 1
        transfer = str(cluster.moves)
        recipient.transfers[transfer] = self.servers.connections.pop(key)
        recipient.process.at(
            cluster.world.now_us + TRANSFER_LIFE_US, partial(recipient.discard, transfer)
        )
        left = m.BackendLeft(*key, order.recipient, transfer)
        self.network.after(self.network.conditions.round_trip_us, partial(self.network.send, left))

    def discard(self, transfer: str) -> None:
        self.transfers.pop(transfer, None)

    def _flush(self) -> None:
        envelopes, self.cap_client.envelopes = self.cap_client.envelopes, []
        for envelope in envelopes:
            self.cluster.carry(envelope, to_hub=True)


class SimulatedHub(Actor):
    def __init__(self, cluster: "SimulatedCluster", node: int, epoch: int) -> None:
        self.cluster, self.node = cluster, node
        self.process = process = Process(
            cluster.world, lambda m: self.cap_server.send(m), self._flush
        )
        self.cap_server: CapServer = CapServer(
            process.actors, epoch, cluster.holders, cluster.expiry, process.now_us
        )
        process.actors[RUNTIME] = self
        self.invariants = Invariants(process.actors, process.in_flight.values(), is_whole=False)
        if cluster.checked:
            process.observers.append(lambda _, said, out: self.invariants.check_step(said, out))
        process.every(HEARTBEAT_US, lambda: process.tell(self.cap_server.expire(process.now_us)))

    def receive(self, envelope: Envelope) -> None:
        process = self.process
        process.step(lambda: process.tell(self.cap_server.receive(envelope, process.now_us)))

    def holder_gone(self, holder: str) -> None:
        self.process.step(lambda: self.process.tell(self.cap_server.holder_gone(holder)))

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        assert isinstance(message, m.SetTimer)
        self.process.at(message.at_us, partial(self.process.send, m.Tick(message.actor)))

    def _flush(self) -> None:
        envelopes, self.cap_server.envelopes = self.cap_server.envelopes, []
        for envelope in envelopes:
            self.cluster.carry(envelope, to_hub=False)
