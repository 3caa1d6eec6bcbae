"""A worker's end of the line to the registrar. Like an actor, it does no I/O."""

from collections.abc import Callable, Iterable

from pgbaton.actors import messages as m
from pgbaton.actors.caps.remote.envelopes import Beat, Hello, Letter, Post, Rejoin
from pgbaton.actors.caps.remote.expiry import LeaseTerms, surrender
from pgbaton.actors.messages import Message
from pgbaton.actors.pool.state import CONNECTING, PoolState


class Embassy:
    """The host sends what gathers in `letters`, and delivers what `receive` and `beat` return.

    It calls those two only between deliveries, and delivers their result before anything else.
    """

    def __init__(
        self,
        holder: str,
        session: int,
        pools: Callable[[], Iterable[PoolState]],
        terms: LeaseTerms | None = None,
    ) -> None:
        self.holder = holder
        self.terms = terms or LeaseTerms()
        self.epoch = -1  # The registrar's, as far as it knows.
        self.veteran = False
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
        if isinstance(message, m.ConfigureCap) and message.released:
            self.caps.pop(str(message.to), None)
        elif isinstance(message, m.ConfigureCap):
            self.caps[str(message.to)] = message
        if self.joined:
            self.sent += 1
            self.letters.append(Post(self.holder, self.session, self.sent, message))

    def has_lapsed(self, now_us: int) -> bool:
        return now_us >= self.confirmed_us + self.terms.lease_us

    def beat(self, now_us: int) -> list[Message]:
        if not self.joined:
            return self._begin_session(now_us)
        self.letters.append(Beat(self.holder, self.session, self.sent, now_us))
        if self.has_lapsed(now_us):
            return surrender(self.pools(), self.terms.shares.get(self.holder, 0))
        return []

    def receive(self, letter: Letter, now_us: int = 0) -> list[Message]:
        if letter.session != self.session or not self.joined:
            return []
        if isinstance(letter, Rejoin):
            self.epoch = letter.epoch
        elif isinstance(letter, Post):
            # A grant may have been taken back since. The next beat finds that it was missed.
            if letter.number <= self.received or self.has_lapsed(now_us):
                return []
            if letter.number == self.received + 1:
                self.received += 1
                self.veteran = True
                return self._for_pool(letter.message)
        elif isinstance(letter, Beat) and letter.posts_sent <= self.received:
            had_lapsed = self.has_lapsed(now_us)
            self.confirmed_us = max(self.confirmed_us, letter.at_us)
            self.veteran = True
            if had_lapsed and not self.has_lapsed(now_us):
                return [m.LeaseRenewed(pool.address) for pool in self.pools()]
            return []
        return self._begin_session(now_us)

    def _for_pool(self, message: Message) -> list[Message]:
        """Permits for a pool that is no more go back."""
        if isinstance(message, m.PermitGranted | m.BackendGiven) and not any(
            pool.address == message.to for pool in self.pools()
        ):
            if isinstance(message, m.PermitGranted):
                self.send(m.PermitDropped(message.cap, message.permit))
            else:
                self.send(m.BackendSent(message.permits[0][0], "", "", message.permits, "", 0))
            return []
        return [message]

    def _begin_session(self, now_us: int) -> list[Message]:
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
        caps = list(self.caps.values())
        self.letters += [
            Hello(self.holder, self.session, caps, holdings, self.epoch, self.veteran),
            Beat(self.holder, self.session, 0, now_us),  # The lease comes before any grant.
        ]
        return [m.StartOver(pool.address) for pool in pools]
