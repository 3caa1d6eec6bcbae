"""A worker's end of the connection to the cap server. Like an actor, it does no I/O."""

from collections.abc import Callable, Iterable

from pgbaton.actors import messages as m
from pgbaton.actors.caps.remote.envelopes import Envelope, Heartbeat, Hello, Rejoin, Sequenced
from pgbaton.actors.caps.remote.expiry import PermitExpiry, surrender
from pgbaton.actors.messages import Message
from pgbaton.actors.pool.state import CONNECTING
from pgbaton.actors.pool.view import ReadOnlyPool


class CapClient:
    """The runtime sends `envelopes`, and delivers what `receive` and `heartbeat` return.

    It calls those two only between deliveries, and delivers their result before anything else.
    """

    def __init__(
        self,
        holder: str,
        session: int,
        pools: Callable[[], Iterable[ReadOnlyPool]],
        expiry: PermitExpiry | None = None,
    ) -> None:
        self.holder = holder
        self.expiry = expiry or PermitExpiry()
        self.epoch = -1  # The cap server's, as far as it knows.
        self.has_joined_before = False
        self.session = session
        self.pools = pools
        self.caps: dict[str, m.ConfigureCap] = {}
        self.envelopes: list[Envelope] = []
        self.sent = 0
        self.received = 0
        self.joined = False
        self.confirmed_us = 0  # When the latest heartbeat that came back was sent.

    def send(self, message: Message) -> None:
        """Takes a message for a coordinator."""
        if isinstance(message, m.ConfigureCap) and message.released:
            self.caps.pop(str(message.to), None)
        elif isinstance(message, m.ConfigureCap):
            self.caps[str(message.to)] = message
        if self.joined:
            self.sent += 1
            self.envelopes.append(Sequenced(self.holder, self.session, self.sent, message))

    def has_lapsed(self, now_us: int) -> bool:
        return now_us >= self.confirmed_us + self.expiry.valid_us

    def heartbeat(self, now_us: int) -> list[Message]:
        if not self.joined:
            return self._begin_session(now_us)
        self.envelopes.append(Heartbeat(self.holder, self.session, self.sent, now_us))
        if self.has_lapsed(now_us):
            return surrender(self.pools(), self.expiry.shares.get(self.holder, 0))
        return []

    def receive(self, envelope: Envelope, now_us: int = 0) -> list[Message]:
        if envelope.session != self.session or not self.joined:
            return []
        if isinstance(envelope, Rejoin):
            self.epoch = envelope.epoch
        elif isinstance(envelope, Sequenced):
            # A grant may have been taken back since. The next heartbeat finds that it was missed.
            if envelope.number <= self.received or self.has_lapsed(now_us):
                return []
            if envelope.number == self.received + 1:
                self.received += 1
                self.has_joined_before = True
                return self._for_pool(envelope.message)
        elif isinstance(envelope, Heartbeat) and envelope.messages_sent <= self.received:
            had_lapsed = self.has_lapsed(now_us)
            self.confirmed_us = max(self.confirmed_us, envelope.at_us)
            self.has_joined_before = True
            if had_lapsed and not self.has_lapsed(now_us):
                return [m.PermitsRenewed(pool.address) for pool in self.pools()]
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
        self.envelopes += [
            Hello(self.holder, self.session, caps, holdings, self.epoch, self.has_joined_before),
            Heartbeat(
                self.holder, self.session, 0, now_us
            ),  # No grant is accepted before it returns.
        ]
        return [m.StartOver(pool.address) for pool in pools]
