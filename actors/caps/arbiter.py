"""The reserve arbiter actor: owns a database's reserve, and gives it to the neediest first."""

import heapq

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import Message, Outbox


class Arbiter(Actor):
    def __init__(self, address: str, coordinator: str) -> None:
        self.address = address
        self.coordinator = coordinator
        self.size = 0
        self.slots: set[int] = set()  # Those given out.
        self.slots_made = 0
        self.requests: list[tuple[bool, int, int, str, int]] = []

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if isinstance(message, m.ReserveRequest):
            if not self.requests:
                out.append(m.Arbitrate(self.address))
            priority = (not message.starving, -message.queued_clients, len(self.requests))
            heapq.heappush(self.requests, (*priority, message.pool, message.backend))
        elif isinstance(message, m.Arbitrate):
            while self.requests:
                *_, pool, backend = heapq.heappop(self.requests)
                out.append(self._answer(pool, backend))
        elif isinstance(message, m.ReserveHeld):
            self.slots.add(message.slot)
        elif isinstance(message, m.ReserveReturned):
            self.slots.remove(message.slot)
        elif isinstance(message, m.ConfigureCap):
            self.size = message.limits.reserve_size
        else:
            raise TypeError(f"an arbiter cannot handle {type(message).__name__}")

    def _answer(self, pool: str, backend: int) -> Message:
        if len(self.slots) >= self.size:
            return m.ReserveDenied(self.coordinator, pool, backend)
        self.slots_made += 1
        self.slots.add(self.slots_made)
        return m.ReserveGranted(self.coordinator, pool, backend, self.slots_made)
