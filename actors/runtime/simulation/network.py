"""Virtual time, and the messages that are on their way."""

import heapq
import itertools
from collections.abc import Callable
from functools import partial
from random import Random

from pgbaton.actors.actor import Actor
from pgbaton.actors.caps.arbiter import Arbiter
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.messages import RUNTIME, Address, Lease, Message, unused
from pgbaton.actors.runtime.simulation.conditions import Conditions, Span

Observer = Callable[[int, Message, list[Message]], None]  # (now_us, message, outputs)


class Network:
    def __init__(self, seed: int, conditions: Conditions) -> None:
        self.random = Random(seed)
        self.conditions = conditions
        self.now_us = 0
        self.actors: dict[Address, Actor] = {}
        self.in_flight: dict[int, Message] = {}
        self.observers: list[Observer] = []
        self.before_delivery: Callable[[Message], None] | None = None
        self._events: list[tuple[int, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._last_arrival_us: dict[tuple[Address, Address], int] = {}

    def draw(self, span: Span) -> int:
        low, high = span
        return low if low == high else low + int(self.random.random() * (high - low + 1))

    def happens(self, chance: float) -> bool:
        return chance > 0 and self.random.random() < chance

    def at(self, at_us: int, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (max(at_us, self.now_us), next(self._order), action))

    def after(self, span: Span, action: Callable[[], None]) -> None:
        self.at(self.now_us + self.draw(span), action)

    def send(self, message: Message, sender: Address = RUNTIME) -> None:
        """Messages overtake each other, except between the same two actors."""
        far = self._is_far(sender) or self._is_far(message.to)
        delay = self.conditions.coordinator_delay_us if far else self.conditions.local_delay_us
        pair = (sender, message.to)
        at_us = max(self.now_us + self.draw(delay), self._last_arrival_us.get(pair, 0))
        self._last_arrival_us[pair] = at_us
        number = next(self._order)
        self.in_flight[number] = message
        self.at(at_us, partial(self._deliver, number))

    def run(self, until_us: int, done: Callable[[], bool] = lambda: False) -> None:
        while not done():
            if not self._events or self._events[0][0] > until_us:
                self.now_us = max(self.now_us, until_us)
                return
            self.now_us, _, action = heapq.heappop(self._events)
            action()

    def _is_far(self, address: Address) -> bool:
        return isinstance(self.actors.get(address), (Coordinator, Arbiter))

    def _deliver(self, number: int) -> None:
        """The one place where an actor is handed a message."""
        message = self.in_flight.pop(number)
        if self.before_delivery is not None:
            self.before_delivery(message)
        outputs: list[Message] = []
        actor = self.actors.get(message.to)
        if actor is not None:
            actor.handle(message, self.now_us, outputs)
        elif isinstance(message, Lease):
            outputs.append(unused(message))
        for output in outputs:
            self.send(output, message.to)
        for observer in self.observers:
            observer(self.now_us, message, outputs)
