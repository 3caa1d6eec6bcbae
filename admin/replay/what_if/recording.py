"""What a trace's clients asked for, and what they got. Times count from the trace's start."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from random import Random

from pgbaton.actors import messages as m
from pgbaton.actors.pool.state import LEASED, PoolState
from pgbaton.actors.runtime.simulation.demand import ClientScript, Turn
from pgbaton.actors.runtime.simulation.totals import PoolTotals
from pgbaton.actors.topology.planner import PoolKey

_BackendKey = tuple[m.Address, int]  # A pool and its successor number their backends alike.
_UNKNOWN = -1  # The hold of a request that was never served.


class ClientDemand:
    def __init__(self) -> None:
        self.thinks_us = array("q")  # Before each request; the first counts from the start.
        self.holds_us = array("q")
        self.batch_keys = array("q")
        self.since_us = 0  # When it last asked, was served or finished.

    def ask(self, now_us: int, batch_key: int) -> None:
        self.batch_keys.append(batch_key)
        self.thinks_us.append(now_us - self.since_us)
        self.holds_us.append(_UNKNOWN)
        self.since_us = now_us

    def release(self, now_us: int, turn_us: int) -> None:
        """In a batch its turn began when the client before it had finished."""
        self.holds_us[-1] = now_us - max(self.since_us, turn_us)
        self.since_us = now_us

    def give_up(self) -> None:
        """It left the queue by itself, so it is no demand for a backend."""
        self.since_us -= self.thinks_us.pop()
        self.holds_us.pop()
        self.batch_keys.pop()


class PoolRecording:
    def __init__(self) -> None:
        self.totals = PoolTotals()
        self.clients: defaultdict[int, ClientDemand] = defaultdict(ClientDemand)
        self.connects_us = array("q")
        self.closes_us = array("q")
        self.failed_connects = 0
        self.abandoned = 0
        self._waiting: set[int] = set()
        self._holders: defaultdict[_BackendKey, list[int]] = defaultdict(list)
        self._turns_us: dict[_BackendKey, int] = {}  # When a client last finished there.
        self._begun_us: dict[_BackendKey, int] = {}  # Of connects and closes.

    def resume(self, pool: PoolState) -> None:
        for backend in pool.backends.values():
            for holder in backend.holders() if backend.phase == LEASED else ():
                self._ask(
                    holder, 0, backend.batch_entries[0].batch_key if backend.batch_entries else 0
                )
                self._serve(holder, (pool.address, backend.number), 0)
        for waiter in pool.waiters:
            self._ask(waiter.session, 0, waiter.batch_key)

    def step(self, now_us: int, message: m.Message, outputs: list[m.Message]) -> None:
        pool = message.to
        if isinstance(message, m.Checkout):
            self._ask(message.session, now_us, message.batch_key)
        elif isinstance(message, m.Requeue):
            self._release((pool, message.backend), message.session, now_us)
            self._ask(message.session, now_us, 0)
        elif isinstance(message, m.Checkin):
            self._release((pool, message.backend), int(message.batch_session), now_us)
        elif isinstance(message, m.Withdraw) and message.session in self._waiting:
            self._abandon(message.session)
        elif isinstance(message, m.OpenFailed):
            self._begun_us.pop((pool, message.backend), None)
            self.failed_connects += 1
        elif isinstance(message, m.BackendOpened | m.BackendClosed):
            begun_us = self._begun_us.pop((pool, message.backend), None)
            if begun_us is not None:
                took = self.connects_us if isinstance(message, m.BackendOpened) else self.closes_us
                took.append(now_us - begun_us)
        for output in outputs:
            if isinstance(output, m.Lease) and output.to in self._waiting:
                self._serve(int(output.to), (pool, output.backend), now_us)
            elif isinstance(output, m.CheckoutFailed) and output.to in self._waiting:
                self._waiting.remove(int(output.to))
                self.clients[int(output.to)].since_us = now_us
                self.totals.errors[output.cause] += 1
            elif isinstance(output, m.OpenBackend | m.CloseBackend):
                self._begun_us[(pool, output.backend)] = now_us
                self.totals.connects += isinstance(output, m.OpenBackend)
            elif isinstance(output, m.Evicted):
                self.totals.evictions += 1

    def finish(self, now_us: int) -> None:
        for backend, holders in list(self._holders.items()):
            for client in list(holders):
                self._release(backend, client, now_us)
        for client in list(self._waiting):
            self._abandon(client)

    def scripts(
        self, key: PoolKey, start_us: int, spare_holds_us: "array[int]"
    ) -> list[ClientScript]:
        """A request that was refused borrows the hold of one that was served."""
        known_us = self.known_holds_us() or spare_holds_us or array("q", [1000])
        random = Random(0)

        def turns(client: ClientDemand, offset: int) -> Iterator[Turn]:
            for index, hold_us in enumerate(client.holds_us):
                if hold_us == _UNKNOWN:
                    hold_us = known_us[(offset + index) % len(known_us)]
                think_us = client.thinks_us[index]
                at_us, think_us = (0, think_us) if index else (start_us + think_us, 0)
                yield Turn(at_us, think_us, hold_us, client.batch_keys[index])

        return [
            ClientScript(key, turns(each, random.getrandbits(32))) for each in self.clients.values()
        ]

    def known_holds_us(self) -> "array[int]":
        holds_us = (hold_us for client in self.clients.values() for hold_us in client.holds_us)
        return array("q", (hold_us for hold_us in holds_us if hold_us != _UNKNOWN))

    def _ask(self, client: int, now_us: int, batch_key: int) -> None:
        self._waiting.add(client)
        self.clients[client].ask(now_us, batch_key)

    def _serve(self, client: int, backend: _BackendKey, now_us: int) -> None:
        self._waiting.remove(client)
        self._holders[backend].append(client)
        demand = self.clients[client]
        self.totals.waits_us.append(now_us - demand.since_us)
        demand.since_us = now_us

    def _release(self, backend: _BackendKey, entry: int, now_us: int) -> None:
        """`entry` is 0 for a lease that was not shared."""
        holders = self._holders[backend]
        if holders and (not entry or entry in holders):
            client = holders.pop(holders.index(entry) if entry else 0)
            self.clients[client].release(now_us, self._turns_us.get(backend, 0))
            self._turns_us[backend] = now_us
        if not holders:
            del self._holders[backend]
            self._turns_us.pop(backend, None)

    def _abandon(self, client: int) -> None:
        self._waiting.remove(client)
        self.clients[client].give_up()
        self.abandoned += 1
