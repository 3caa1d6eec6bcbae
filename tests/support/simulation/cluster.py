"""Many workers on many nodes, one hub, and the unreliable network between them."""

from collections import Counter
from collections.abc import Iterable
from functools import partial

from pgbaton.actors import messages as m
from pgbaton.actors.caps.remote.envelopes import Envelope, Sequenced, decode, encode
from pgbaton.actors.caps.remote.expiry import PLACEHOLDER_US, PermitExpiry, static_share
from pgbaton.actors.invariants import require
from pgbaton.actors.limits import is_gate
from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.demand import ClientScript
from pgbaton.actors.runtime.simulation.network import Network
from pgbaton.actors.topology.planner import WorkerId
from pgbaton.actors.topology.settings import Settings
from tests.support.simulation.cluster_processes import SimulatedHub, SimulatedWorker

LEASE_US = 2_000_000
MARGIN_US = 1_000_000


class SimulatedCluster:
    def __init__(
        self,
        settings: Settings,
        seed: int,
        conditions: Conditions,
        *,
        nodes: int = 1,
        workers: int,
        share: int = 0,
        checked: bool = True,
    ) -> None:
        """`workers` and the static `share` are for each node. One node alone needs no leases."""
        self.settings, self.checked, self.nodes = settings, checked, nodes
        self.world = Network(seed, conditions)
        worker_ids = [
            (node, WorkerId(f"n{node}w{index}", index, workers))
            for node in range(nodes)
            for index in range(workers)
        ]
        self.holders = [worker_id.holder for _, worker_id in worker_ids]
        shares = {worker_id.holder: static_share(share, worker_id) for _, worker_id in worker_ids}
        self.expiry = PermitExpiry(LEASE_US, MARGIN_US, shares) if nodes > 1 else PermitExpiry()
        self.cut_off: set[int] = set()  # Nodes that reach PostgreSQL, but no other node.
        self.posts = 0
        self.moves = 0
        self._arrivals_us: dict[tuple[str, bool], int] = {}
        self.hub = SimulatedHub(self, 0, 1)
        self.workers = {
            worker_id.holder: SimulatedWorker(self, node, worker_id)
            for node, worker_id in worker_ids
        }

    def add(self, holder: str, scripts: Iterable[ClientScript]) -> None:
        worker = self.workers[holder]
        worker.process.step(partial(worker.add, scripts))

    def run(self, for_us: int) -> None:
        self.world.run(self.world.now_us + for_us)

    def carry(self, envelope: Envelope, *, to_hub: bool) -> None:
        world, conditions = self.world, self.world.conditions
        self.posts += isinstance(envelope, Sequenced)
        nodes = {self.hub.node, self.workers[envelope.holder].node}
        if (len(nodes) > 1 and nodes & self.cut_off) or world.happens(conditions.envelope_loss):
            return
        (copy,) = decode(encode([envelope]))

        def arrive() -> None:
            (self.hub if to_hub else self.workers[copy.holder]).receive(copy)

        if world.happens(conditions.envelope_repeat):
            world.after(conditions.long_delay_us, arrive)
        if world.happens(conditions.envelope_delay):
            world.after(conditions.long_delay_us, arrive)
            return
        line = (envelope.holder, to_hub)
        at_us = world.now_us + world.draw(conditions.coordinator_delay_us)
        self._arrivals_us[line] = max(at_us, self._arrivals_us.get(line, 0))
        world.at(self._arrivals_us[line], arrive)

    def crash_worker(self, holder: str, down_us: int) -> None:
        dead = self.workers[holder]
        if not dead.process.alive:
            return
        dead.process.alive = False
        dead.servers.connections.clear()
        dead.transfers.clear()
        if dead.node == self.hub.node:
            self.hub.holder_gone(holder)

        def restart() -> None:
            self.workers[holder] = SimulatedWorker(self, dead.node, dead.worker_id)

        self.world.at(self.world.now_us + down_us, restart)

    def crash_hub(self, down_us: int, next_leader: int) -> None:
        if not self.hub.process.alive:
            return
        self.hub.process.alive = False

        def succeed() -> None:
            self.hub = SimulatedHub(self, next_leader, self.hub.cap_server.epoch + 1)

        self.world.at(self.world.now_us + down_us, succeed)

    def count_connections(self) -> Counter[str]:
        """By cap, as the server sees them. Raises Violation if any cap is exceeded."""
        counts: Counter[str] = Counter()
        for worker in self.workers.values():
            for each in (*worker.servers.connections.values(), *worker.transfers.values()):
                counts.update(cap for cap in each.caps if not (is_gate(cap) and each.is_open))
        caps = self.workers[self.holders[0]].registry.caps
        for cap, count in counts.items():
            allowed = caps[cap].size + caps[cap].reserve_size
            require(count <= allowed, "the server never sees more than the cap", cap, count)
        return counts

    def heal(self) -> None:
        """Ends the faults, and runs until the last of their effects has arrived."""
        self.world.conditions = self.world.conditions.without_faults()
        self.cut_off.clear()
        self.run(self.world.conditions.long_delay_us[1])
        while not (self.hub.process.alive and all(w.process.alive for w in self.workers.values())):
            self.run(PLACEHOLDER_US)
        self.run(2 * PLACEHOLDER_US)

    def settle(self, within_us: int = 60_000_000) -> None:
        """Stops demand. Every waiter must finish and every permit come home."""
        workers = self.workers.values()
        for worker in workers:
            worker.process.step(worker.clients.stop)
        deadline_us = self.world.now_us + within_us
        while waiting := [each.worker_id.holder for each in workers if each.clients.unfinished]:
            require(self.world.now_us < deadline_us, "every waiter finishes", waiting)
            self.run(100_000)
        for worker in workers:
            retire: list[m.Message] = [m.RetirePool(pool.address) for pool in worker.pools()]
            worker.process.step(partial(worker.process.tell, retire))
        self.run(2 * PLACEHOLDER_US)
        left = self.count_connections()
        require(not left, "everything comes home", "the server", left)
        for invariants in (self.hub.invariants, *(each.invariants for each in workers)):
            invariants.check_at_rest()
