"""One simulated process of several: it delivers its own messages at once, and it can die."""

from collections import deque
from collections.abc import Callable

from pgbaton.actors.messages import RUNTIME, Address, Message
from pgbaton.actors.runtime.simulation.network import Network


class Process(Network):
    """Runs on the clock of `world`. What none of its actors is meant for goes to `remote`."""

    def __init__(
        self, world: Network, remote: Callable[[Message], None], flush: Callable[[], None]
    ) -> None:
        super().__init__(0, world.conditions)
        self.world = world
        self.random = world.random
        self.now_us = world.now_us
        self.alive = True
        self._remote = remote
        self._flush = flush
        self._mailbox: deque[int] = deque()

    def at(self, at_us: int, action: Callable[[], None]) -> None:
        self.world.at(at_us, lambda: self.step(action))

    def every(self, period_us: int, action: Callable[[], None]) -> None:
        def repeat() -> None:
            action()
            self.at(self.now_us + period_us, repeat)

        self.after((0, period_us), repeat)

    def step(self, action: Callable[[], None]) -> None:
        if not self.alive:
            return
        self.now_us, self.conditions = self.world.now_us, self.world.conditions
        action()
        while self._mailbox:
            self._deliver(self._mailbox.popleft())
        self._flush()

    def tell(self, messages: list[Message]) -> None:
        for message in messages:
            self.send(message)

    def send(self, message: Message, sender: Address = RUNTIME) -> None:
        if isinstance(message.to, str) and message.to not in self.actors:
            self._remote(message)
        else:
            number = next(self._order)
            self.in_flight[number] = message
            self._mailbox.append(number)
