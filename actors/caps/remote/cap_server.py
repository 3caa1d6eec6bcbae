"""Stands between the coordinators and their holders, and learns from the holders what they hold.

Like an actor it does no I/O. Its caller delivers what its methods return to the coordinators, and
gives `send` whatever they say to a pool, before it calls anything else here.
"""

from collections.abc import Iterable, MutableMapping

from msgspec import Struct

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.caps.arbiter import Arbiter
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.caps.remote.envelopes import Envelope, Heartbeat, Hello, Rejoin, Sequenced
from pgbaton.actors.caps.remote.expiry import PLACEHOLDER_US, PermitExpiry, without_shares
from pgbaton.actors.caps.view import coordinators_among
from pgbaton.actors.limits import CapLimits, arbiter_of, holder_of
from pgbaton.actors.messages import Address, Message

_PERMITS_AN_EPOCH = 1 << 30


class Holder(Struct):
    session: int
    heard_us: int
    sent: int = 0
    received: int = 0
    deferred: list[Message] = []  # What it said before every holder was heard.


class CapServer:
    def __init__(
        self,
        actors: MutableMapping[Address, Actor],
        epoch: int,
        awaited: Iterable[str],
        expiry: PermitExpiry | None = None,
        started_us: int = 0,
    ) -> None:
        """`epoch` exceeds every earlier cap server's. Nothing is granted while any is `awaited`."""
        self.actors = actors
        self.epoch = epoch
        self.awaited = set(awaited)
        self.expiry = expiry or PermitExpiry()
        self.started_us = started_us
        self.holders: dict[str, Holder] = {}
        self.absent: set[str] = set()  # Their permits expired, and their static shares stand.
        self.last_sessions: dict[str, int] = {}  # Also of holders that are gone.
        self.envelopes: list[Envelope] = []
        self.limits: dict[str, CapLimits] = {}  # As configured, by cap.
        self.is_open = False  # Every holder has been heard.
        self._wanted: dict[str, set[str]] = {}  # The caps that each holder has configured.
        self._released: set[str] = set()
        self._opens_at_us = 0
        self._placeholders_made = 0
        # When each ends; None until the clock is read.
        self._placeholders: dict[str, int | None] = {}

    def send(self, message: Message) -> None:
        """Takes a message for a pool."""
        name = holder_of(str(message.to))
        if holder := self.holders.get(name):
            holder.sent += 1
            self.envelopes.append(Sequenced(name, holder.session, holder.sent, message))

    def receive(self, envelope: Envelope, now_us: int) -> list[Message]:
        return self._read(envelope, now_us) + self._catch_up(now_us)

    def expire(self, now_us: int) -> list[Message]:
        """Gives up on the holders whose permits have certainly expired."""
        heard = dict.fromkeys(sorted(self.awaited), self.started_us)
        heard |= {name: holder.heard_us for name, holder in self.holders.items()}
        silent_us = self.expiry.valid_us + self.expiry.margin_us
        silent = [name for name, heard_us in heard.items() if now_us >= heard_us + silent_us]
        if not silent:
            return self._catch_up(now_us)
        self.absent.update(silent)
        out = self._resized()
        for name in silent:
            out += self._forget(name)
        return out + self._catch_up(now_us)

    def forget_released_caps(self) -> None:
        """Call when all messages have been delivered. A cap ends with its last pool and permit."""
        for address in list(self._released) if self.is_open else ():
            if any(address in caps for caps in self._wanted.values()):
                self._released.remove(address)
            elif not any(each.members for each in coordinators_among([self.actors.get(address)])):
                self._released.remove(address)
                self.limits.pop(address, None)
                self.actors.pop(address, None)
                self.actors.pop(arbiter_of(address), None)

    def is_settled(self) -> bool:
        """Whether `expire` has only silent holders to look for."""
        return self.is_open and not self._placeholders

    def holder_gone(self, name: str) -> list[Message]:
        """Call only when all its backends are certainly closed."""
        out = self._forget(name)
        if name in self.absent:
            self.absent.remove(name)
            out += self._resized()
        return out

    def _forget(self, name: str) -> list[Message]:
        self.holders.pop(name, None)
        self.awaited.discard(name)
        return self._restated(name, [])

    def _read(self, envelope: Envelope, now_us: int) -> list[Message]:
        if isinstance(envelope, Hello) and envelope.epoch == self.epoch:
            return self._hello(envelope, now_us)
        holder = self.holders.get(envelope.holder)
        if holder is not None and envelope.session == holder.session:
            if isinstance(envelope, Sequenced) and envelope.number <= holder.received:
                return []
            if isinstance(envelope, Sequenced) and envelope.number == holder.received + 1:
                holder.received += 1
                if self.is_open:
                    return self._for_coordinators(envelope.holder, envelope.message)
                holder.deferred.append(envelope.message)
                return []
            if isinstance(envelope, Heartbeat) and envelope.messages_sent <= holder.received:
                holder.heard_us = now_us
                self.envelopes.append(
                    Heartbeat(envelope.holder, holder.session, holder.sent, envelope.at_us)
                )
                return []
        self.envelopes.append(Rejoin(envelope.holder, envelope.session, self.epoch))
        return []

    def _hello(self, hello: Hello, now_us: int) -> list[Message]:
        if hello.session <= self.last_sessions.get(hello.holder, -1):
            return []
        if hello.has_joined_before and hello.holder not in self.last_sessions:
            # A move that the last cap server left half done is in nobody's account.
            self._opens_at_us = now_us + PLACEHOLDER_US
        self.last_sessions[hello.holder] = hello.session
        self.holders[hello.holder] = Holder(hello.session, now_us)
        self.awaited.discard(hello.holder)
        self._released |= self._wanted.pop(hello.holder, set())
        out = [each for cap in hello.caps for each in self._for_coordinators(hello.holder, cap)]
        out += self._restated(hello.holder, hello.holdings)
        if hello.holder in self.absent:  # Only now that what it kept is counted.
            self.absent.remove(hello.holder)
            out += self._resized()
        return out

    def _catch_up(self, now_us: int) -> list[Message]:
        out: list[Message] = []
        for placeholder, ends_us in list(self._placeholders.items()):
            if ends_us is None:
                self._placeholders[placeholder] = now_us + PLACEHOLDER_US
            elif now_us >= ends_us:
                del self._placeholders[placeholder]
                out += [
                    m.PoolGone(c.address, placeholder)
                    for c in coordinators_among(self.actors.values())
                    if placeholder in c.members
                ]
        if not (self.is_open or self.awaited) and now_us >= self._opens_at_us:
            self.is_open = True
            for name, holder in self.holders.items():
                deferred, holder.deferred = holder.deferred, []
                for message in deferred:
                    out += self._for_coordinators(name, message)
        return out

    def _new_placeholder(self) -> str:
        self._placeholders_made += 1
        placeholder = f"limbo/{self._placeholders_made}"
        self._placeholders[placeholder] = None
        return placeholder

    def _restated(self, name: str, holdings: list[m.PermitHeld]) -> list[Message]:
        by_cap: dict[Address, list[m.PermitHeld]] = {}
        for held in holdings:
            by_cap.setdefault(held.to, []).append(held)
        out: list[Message] = []
        placeholder = self._new_placeholder()
        for coordinator in coordinators_among(self.actors.values()):
            pools = tuple(pool for pool in coordinator.members if holder_of(pool) == name)
            if pools or coordinator.address in by_cap:
                held_here = tuple(by_cap.get(coordinator.address, ()))
                keeper = "" if coordinator.limits.kind == "gate" else placeholder
                out.append(m.Restate(coordinator.address, pools, held_here, keeper))
        return out

    def _resized(self) -> list[Message]:
        return [self._configured(address) for address in self.limits]

    def _configured(self, address: str) -> Message:
        withheld = sum(self.expiry.shares.get(name, 0) for name in self.absent)
        return m.ConfigureCap(address, without_shares(self.limits[address], withheld))

    def _for_coordinators(self, holder: str, message: Message) -> list[Message]:
        if isinstance(message, m.ConfigureCap):
            address, wanted = str(message.to), self._wanted.setdefault(holder, set())
            if message.released:
                wanted.discard(address)
                self._released.add(address)
                return []
            wanted.add(address)
            self._make_cap(address, message.limits)
            return [self._configured(address)]
        if isinstance(message, m.BackendSent):
            return self._hand_over(message)
        return [message]

    def _make_cap(self, address: str, limits: CapLimits) -> None:
        self.limits[address] = limits
        if address not in self.actors:
            self.actors[address] = coordinator = Coordinator(address, limits)
            coordinator.permits_made = self.epoch * _PERMITS_AN_EPOCH
        if limits.reserve_size and arbiter_of(address) not in self.actors:
            self.actors[arbiter_of(address)] = Arbiter(arbiter_of(address), address)

    def _hand_over(self, sent: m.BackendSent) -> list[Message]:
        """All of a backend's permits change hands in one step, so no cap sees it twice or never."""
        is_present = holder_of(sent.recipient) in self.holders
        recipient = sent.recipient if is_present else self._new_placeholder()
        out: list[Message] = [m.PermitMoved(cap, permit, recipient) for cap, permit in sent.permits]
        if is_present:
            out.append(
                m.BackendGiven(
                    recipient,
                    sent.transfer,
                    sent.permits,
                    sent.reserve_of,
                    sent.age_us,
                    sent.leases,
                )
            )
        return out
