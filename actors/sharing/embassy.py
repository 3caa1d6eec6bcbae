"""A worker's end of the line to the registrar. Like an actor, it does no I/O."""

from collections.abc import Callable, Iterable

from pgbaton.actors import messages as m
from pgbaton.actors.messages import Message
from pgbaton.actors.pool.state import CONNECTING, PoolState
from pgbaton.actors.sharing.letters import Beat, Hello, Letter, Post, Rejoin


class Embassy:
    """The host sends what gathers in `letters`, and delivers what `receive` and `beat` return.

    It calls those two only between deliveries, and delivers their result before anything else.
    """

    def __init__(self, holder: str, session: int, pools: Callable[[], Iterable[PoolState]]) -> None:
        self.holder = holder
        self.session = session
        self.pools = pools
        self.caps: dict[str, m.ConfigureCap] = {}
        self.letters: list[Letter] = []
        self.sent = 0
        self.received = 0
        self.joined = False
        self.confirmed_us = 0  # When the latest beat that came back was sent.

    def send(self, message: Message) -> None:
        """Takes a message for a coordinator."""
        if isinstance(message, m.ConfigureCap):
            self.caps[str(message.to)] = message
        if self.joined:
            self.sent += 1
            self.letters.append(Post(self.holder, self.session, self.sent, message))

    def beat(self, now_us: int) -> list[Message]:
        if not self.joined:
            return self._begin_session()
        self.letters.append(Beat(self.holder, self.session, self.sent, now_us))
        return []

    def receive(self, letter: Letter) -> list[Message]:
        if letter.session != self.session or not self.joined:
            return []
        if isinstance(letter, Post):
            if letter.number <= self.received:
                return []
            if letter.number == self.received + 1:
                self.received += 1
                return [letter.message]
        elif isinstance(letter, Beat) and letter.posts_sent <= self.received:
            self.confirmed_us = max(self.confirmed_us, letter.at_us)
            return []
        elif not isinstance(letter, Beat | Rejoin):
            return []
        return self._begin_session()

    def _begin_session(self) -> list[Message]:
        self.session += 1
        self.sent = self.received = 0
        self.joined = True
        pools = list(self.pools())
        holdings = [
            m.PermitHeld(
                cap, pool.address, permit, pool.floor_under(cap), backend.reserve_of == cap
            )
            for pool in pools
            for backend in pool.backends.values()
            if backend.phase >= CONNECTING
            for cap, permit in backend.permits.items()
        ]
        self.letters.append(Hello(self.holder, self.session, list(self.caps.values()), holdings))
        return [m.StartOver(pool.address) for pool in pools]
