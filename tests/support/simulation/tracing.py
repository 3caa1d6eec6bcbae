"""Writes a simulated run as a trace."""

from pathlib import Path

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import RUNTIME, Address, Message
from pgbaton.actors.runtime.simulation.network import Network
from pgbaton.actors.runtime.trace.format import Despawn, Snapshot, Spawn, Step, new_header
from pgbaton.actors.runtime.trace.snapshot import capture
from pgbaton.actors.runtime.trace.writer import TraceWriter
from pgbaton.actors.topology.settings import Settings


class SimulationTrace(TraceWriter):
    """Records every delivery of `network` from now until it is closed."""

    def __init__(self, path: str | Path, network: Network, settings: Settings, seed: int) -> None:
        super().__init__(path, new_header(settings, seed, network.now_us, "simulation"))
        self._network = network
        self._known: dict[Address, Actor] = dict(network.actors)
        self._unfinished: Message | None = None
        states = [capture(actor) for address, actor in network.actors.items() if address != RUNTIME]
        self.write(Snapshot(network.now_us, states, list(network.in_flight.values())))
        network.before_delivery = self._delivering
        network.observers.insert(0, self._delivered)

    def _delivering(self, message: Message) -> None:
        actors, now_us = self._network.actors, self._network.now_us
        self._unfinished = message
        if actors.keys() != self._known.keys():
            for address in [each for each in self._known if each not in actors]:
                self.write(Despawn(now_us, address))
            for address in [each for each in actors if each not in self._known]:
                self.write(Spawn(now_us, capture(actors[address])))
            self._known = dict(actors)

    def _delivered(self, now_us: int, message: Message, outputs: list[Message]) -> None:
        self._unfinished = None
        self.write(Step(now_us, message, outputs))

    def close(self) -> None:
        if self._unfinished is not None:
            self.write(Step(self._network.now_us, self._unfinished, [], raised=True))
        super().close()
