"""Stands between the coordinators and their holders, and rebuilds the books from the holders.

Like an actor it does no I/O. The host delivers what its methods return to the coordinators, and
gives `send` whatever they say to a pool, before it calls anything else here.
"""

from collections.abc import Iterable, MutableMapping

from msgspec import Struct

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.caps.arbiter import Arbiter
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.limits import arbiter_of
from pgbaton.actors.messages import Address, Message
from pgbaton.actors.sharing.letters import Beat, Hello, Letter, Post, Rejoin, holder_of

_PERMITS_AN_EPOCH = 1 << 30


class Holder(Struct):
    session: int
    heard_us: int
    sent: int = 0
    received: int = 0
    deferred: list[Message] = []  # What it said before the books were complete.


class Registrar:
    def __init__(
        self, actors: MutableMapping[Address, Actor], epoch: int, awaited: Iterable[str]
    ) -> None:
        """`epoch` exceeds every earlier registrar's. Nothing is granted while any is `awaited`."""
        self.actors = actors
        self.epoch = epoch
        self.awaited = set(awaited)
        self.holders: dict[str, Holder] = {}
        self.last_sessions: dict[str, int] = {}  # Also of holders that are gone.
        self.letters: list[Letter] = []

    def send(self, message: Message) -> None:
        """Takes a message for a pool."""
        name = holder_of(str(message.to))
        if holder := self.holders.get(name):
            holder.sent += 1
            self.letters.append(Post(name, holder.session, holder.sent, message))

    def receive(self, letter: Letter, now_us: int) -> list[Message]:
        if isinstance(letter, Hello):
            return self._hello(letter, now_us)
        holder = self.holders.get(letter.holder)
        if holder is not None and letter.session == holder.session:
            if isinstance(letter, Post) and letter.number <= holder.received:
                return []
            if isinstance(letter, Post) and letter.number == holder.received + 1:
                holder.received += 1
                if not self.awaited:
                    return self._for_coordinators(letter.message)
                holder.deferred.append(letter.message)
                return []
            if isinstance(letter, Beat) and letter.posts_sent <= holder.received:
                holder.heard_us = now_us
                self.letters.append(Beat(letter.holder, holder.session, holder.sent, letter.at_us))
                return []
        self.letters.append(Rejoin(letter.holder, letter.session))
        return []

    def holder_gone(self, name: str) -> list[Message]:
        """Call only when its backends are certainly closed: it died, or its lease ran out."""
        self.holders.pop(name, None)
        return self._restated(name, []) + self._no_longer_awaited(name)

    def _hello(self, hello: Hello, now_us: int) -> list[Message]:
        if hello.session <= self.last_sessions.get(hello.holder, -1):
            return []
        self.last_sessions[hello.holder] = hello.session
        self.holders[hello.holder] = Holder(hello.session, now_us)
        configured = [each for cap in hello.caps for each in self._for_coordinators(cap)]
        restated = self._restated(hello.holder, hello.holdings)
        return configured + restated + self._no_longer_awaited(hello.holder)

    def _restated(self, name: str, holdings: list[m.PermitHeld]) -> list[Message]:
        by_cap: dict[Address, list[m.PermitHeld]] = {}
        for held in holdings:
            by_cap.setdefault(held.to, []).append(held)
        out: list[Message] = []
        for address, actor in self.actors.items():
            if isinstance(actor, Coordinator):
                pools = tuple(pool for pool in actor.members if holder_of(pool) == name)
                if pools or address in by_cap:
                    out.append(m.Restate(address, pools, tuple(by_cap.get(address, ()))))
        return out

    def _no_longer_awaited(self, name: str) -> list[Message]:
        self.awaited.discard(name)
        out: list[Message] = []
        if not self.awaited:
            for holder in self.holders.values():
                deferred, holder.deferred = holder.deferred, []
                out += [each for message in deferred for each in self._for_coordinators(message)]
        return out

    def _for_coordinators(self, message: Message) -> list[Message]:
        if isinstance(message, m.ConfigureCap):
            self._make_cap(str(message.to), message)
        elif isinstance(message, m.BackendSent):
            return self._hand_over(message)
        return [message]

    def _make_cap(self, address: str, configure: m.ConfigureCap) -> None:
        if address not in self.actors:
            self.actors[address] = coordinator = Coordinator(address, configure.limits)
            coordinator.permits_made = self.epoch * _PERMITS_AN_EPOCH
        if configure.limits.reserve_size and arbiter_of(address) not in self.actors:
            self.actors[arbiter_of(address)] = Arbiter(arbiter_of(address), address)

    def _hand_over(self, sent: m.BackendSent) -> list[Message]:
        """All of a backend's permits change hands in one step, so no cap sees it twice or never."""
        if holder_of(sent.heir) not in self.holders:
            return [m.PermitDropped(cap, permit) for cap, permit in sent.permits]
        moved: list[Message] = [
            m.PermitMoved(cap, permit, sent.heir) for cap, permit in sent.permits
        ]
        given = m.BackendGiven(sent.heir, sent.parcel, sent.permits, sent.reserve_of, sent.age_us)
        return [*moved, given]
