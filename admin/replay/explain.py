"""`--explain`: one client's story in plain sentences."""

from collections.abc import Iterator

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.durations import spelt
from pgbaton.actors.pool.state import LEASED, PoolState
from pgbaton.actors.runtime.stats.wait_reasons import wait_reason
from pgbaton.actors.runtime.trace.format import Record, Snapshot, Step
from pgbaton.actors.runtime.trace.replayer import Replayer
from pgbaton.actors.session.actor import Session
from pgbaton.admin.replay.clock import OptionError, TraceClock
from pgbaton.admin.replay.names import cap_name, counted, pool_name

_HOLDERS_NAMED = 5
_ORDINARY = ("", reasons.CLIENT_CLOSED)
_REQUEUED = {
    True: "Its statement does not run in the batch, so it asks for a connection alone.",
    False: "The connection cannot take its settings, so it asks for another.",
}


def _pinned(pins: tuple[str, ...], who: str = "It") -> str:
    return f"{who} is pinned to its connection by: {', '.join(pins)}."


def _batch(lease: m.Lease, outputs: list[m.Message]) -> str:
    leases = [o for o in outputs if isinstance(o, m.Lease) and o.backend == lease.backend]
    return f"It shares it, as number {leases.index(lease) + 1} in a batch of {len(leases)}."


def _departure(message: m.Message) -> str:
    assert isinstance(message, m.ClientLeft)
    if message.closed_by_us:
        return f"We closed it: {message.reason}"
    return "It leaves" + (f": {message.reason}" if message.reason not in _ORDINARY else "")


class Explanation:
    def __init__(self, replayer: Replayer, clock: TraceClock, client: int) -> None:
        self._replayer = replayer
        self._clock = clock
        self._client = client
        self._pool: m.Address | None = None
        self._waiting_since_us: int | None = None
        self._holding_since_us: int | None = None
        self._was_batched = True  # The likelier, for a lease that began before the trace.
        self._held_by = ("", "")  # The phase and the limit last told of.
        self._last_holders: dict[tuple[m.Address, int], m.Address] = {}  # By (pool, connection).
        self._donors: dict[tuple[m.Address, int], str] = {}  # By the (cap, permit) evicted.
        self._requests = 0
        self._waited_us = 0

    def observe(self, record: Record) -> Iterator[str]:
        for sentence in self._sentences(record):
            yield f"{self._clock.offset(self._replayer.now_us)}  {sentence}"

    def conclude(self) -> Iterator[str]:
        if self._pool is None:
            raise OptionError(f"client {self._client} is not in this trace")
        if self._waiting_since_us is not None:
            yield f"When the trace ends it is still waiting, after {self._end_wait()}."
        yield (
            f"Client {self._client} asked for a connection {counted(self._requests, 'time')}"
            f" and waited {spelt(self._waited_us)} in all."
        )
        if (divergence := self._replayer.divergence) is not None:
            yield (
                f"The replay diverges at {self._clock.offset(divergence.now_us)}. Later events are"
                " as recorded, but the reasons given for waits are this release's."
            )

    def _sentences(self, record: Record) -> Iterator[str]:
        if isinstance(record, Snapshot):
            for address, pool in self._replayer.actors.items():
                if isinstance(pool, PoolState):
                    lent = [each for each in pool.backends.values() if each.holder]
                    self._last_holders |= {(address, each.number): each.holder for each in lent}
        if self._pool is None:
            yield from self._introduce(isinstance(record, Snapshot))
        if isinstance(record, Step):
            if isinstance(record.message, m.Requeue) and record.message.session == self._client:
                self._start_wait(record.now_us)
                yield _REQUEUED[self._was_batched]
            if record.message.to == self._client:
                asked = (each.to for each in record.outputs if isinstance(each, m.Checkout))
                self._pool = next(asked, self._pool)
                yield from self._at_session(record.message)
            elif record.message.to == self._pool and self._waiting_since_us is not None:
                yield from self._at_pool(record)
            yield from self._eviction(record)
            self._remember(record)
        # Between the messages of one burst the state is only half way.
        if self._waiting_since_us is not None and not self._replayer.in_flight:
            yield from self._hold_up()

    def _introduce(self, was_there: bool) -> Iterator[str]:
        session = self._replayer.actors.get(self._client)
        if not isinstance(session, Session):
            return
        self._pool = session.pool
        verb = "is already connected" if was_there else "connects"
        yield f"Client {self._client} {verb} to {pool_name(session.pool)}."
        if isinstance(pool := self._replayer.actors.get(session.pool), PoolState):
            if backend := pool.backends.get(session.backend):
                self._holding_since_us = backend.since_us
                yield f"It holds connection {backend.number}."
            if session.pins:
                yield _pinned(session.pins)
            for waiter in pool.waiters:
                if waiter.session == self._client:
                    self._start_wait(waiter.since_us)
                    yield f"It has waited {spelt(self._replayer.now_us - waiter.since_us)} so far."

    def _at_session(self, message: m.Message) -> Iterator[str]:
        now_us = self._replayer.now_us
        if isinstance(message, m.BackendWanted):
            self._start_wait(now_us)
            yield "It asks for a connection."
        elif isinstance(message, m.LeaseEnded):
            held = spelt(now_us - (self._holding_since_us or now_us))
            unfit = "" if message.reusable else ", unfit for another client"
            yield f"It gives the connection back after {held}{unfit}."
        elif isinstance(message, m.Dismiss):
            yield f"It is to be closed between two transactions: {message.reason}."
        elif isinstance(message, m.UsePool):
            yield f"Its next transactions go to {pool_name(message.pool)}."
        elif isinstance(message, m.PinsChanged):
            yield _pinned(message.reasons) if message.reasons else "It is no longer pinned."
        elif isinstance(message, m.CancelRequested | m.ClientLeft):
            is_cancel = isinstance(message, m.CancelRequested)
            event = "A cancel request comes" if is_cancel else _departure(message)
            waiting = self._waiting_since_us is not None
            yield f"{event}, ending a wait of {self._end_wait()}." if waiting else f"{event}."

    def _at_pool(self, step: Step) -> Iterator[str]:
        message = step.message
        if isinstance(message, m.PermitGranted):
            kind = "reserve permit" if message.reserve else "permit"
            yield (
                f"Its pool is granted {kind} {message.permit} of {cap_name(message.cap)}"
                f" for connection {message.backend}."
            )
        elif isinstance(message, m.OpenFailed):
            yield f"Connection {message.backend} fails to open: {message.detail}"
        for output in step.outputs:
            if isinstance(output, m.Lease) and output.to == self._client:
                self._holding_since_us, self._was_batched = step.now_us, output.shared
                at_once = isinstance(message, m.Checkout) and message.session == self._client
                waited = self._end_wait()
                when = "at once" if at_once else f"after {waited}"
                if at_once and output.shared:
                    yield self._overloaded(output)
                    continue
                source = self._source(message, output.backend)
                yield f"It gets connection {output.backend} {when}, {source}."
                if output.shared:
                    yield _batch(output, step.outputs)
            elif isinstance(output, m.CheckoutFailed) and output.to == self._client:
                detail = f": {output.detail}" if output.detail else ""
                yield f"It is refused after {self._end_wait()} ({output.cause}{detail})."
                if output.cause == "login_failing":
                    yield "The pool is empty, and opens nothing until server_login_retry is over."

    def _overloaded(self, lease: m.Lease) -> str:
        pool = self._replayer.actors.get(lease.pool)
        backend = pool.backends.get(lease.backend) if isinstance(pool, PoolState) else None
        place = len(backend.holders()) if backend else 1
        return (
            f"It shares connection {lease.backend} at once, as number {place} of those"
            " that ask together while the pooler is behind."
        )

    def _source(self, cause: m.Message, connection: int) -> str:
        giver = self._last_holders.get((cause.to, connection))
        if isinstance(cause, m.BackendOpened):
            return "newly opened"
        if isinstance(cause, m.Checkin) and giver is not None:
            return f"handed over by client {cause.batch_session or giver}"
        idle = "idle and just checked" if isinstance(cause, m.BackendProbed) else "idle"
        return f"which was {idle}" + (f", last held by client {giver}" if giver else "")

    def _remember(self, step: Step) -> None:
        if isinstance(step.message, m.BackendClosed):
            self._last_holders.pop((step.message.to, step.message.backend), None)
        for output in step.outputs:
            if isinstance(output, m.Lease):
                self._last_holders[output.pool, output.backend] = output.to

    def _eviction(self, step: Step) -> Iterator[str]:
        """Names the pool whose connection was closed to free a permit for this client's pool."""
        message = step.message
        if isinstance(message, m.Evicted):
            self._donors[message.to, message.permit] = message.pool
        elif isinstance(message, m.PermitDropped):
            donor = self._donors.pop((message.to, message.permit), None)
            ours = any(isinstance(o, m.PermitGranted) and o.to == self._pool for o in step.outputs)
            if donor and ours and self._waiting_since_us is not None:
                yield f"A connection of {pool_name(donor)} is evicted to make room."

    def _hold_up(self) -> Iterator[str]:
        actors = self._replayer.actors
        pool = actors.get(self._pool or "")
        if not isinstance(pool, PoolState):
            return
        for position, waiter in enumerate(pool.waiters):
            if waiter.session == self._client:
                shares = [actors.get(share.cap) for share in pool.limits.caps]
                caps = {cap.address: cap.limits for cap in shares if isinstance(cap, Coordinator)}
                phase, limit, reason = wait_reason(pool, waiter, position, caps)
                if (phase, limit) != self._held_by:
                    self._held_by = (phase, limit)
                    place = f"behind {counted(position, 'client')}" if position else "first in line"
                    yield f"It waits {place} ({phase}, {limit}). {reason}"
                    yield from self._holders(pool, phase)

    def _holders(self, pool: PoolState, phase: str) -> Iterator[str]:
        if phase == "pool_full":
            lent = [each for each in pool.backends.values() if each.phase == LEASED]
            for backend in sorted(lent, key=lambda each: each.since_us)[:_HOLDERS_NAMED]:
                held = spelt(self._replayer.now_us - backend.since_us)
                yield f"Client {backend.holder} has held connection {backend.number} for {held}."
                if behind := len(backend.holders()) - 1:
                    yield f"Its batch has {counted(behind, 'more client')} behind it."
                holder = self._replayer.actors.get(backend.holder)
                if isinstance(holder, Session) and holder.pins:
                    yield _pinned(holder.pins, f"Client {backend.holder}")
        elif phase == "permit":
            for cap in sorted({backend.awaited_cap for backend in pool.opening}):
                if isinstance(coordinator := self._replayer.actors.get(cap), Coordinator):
                    for address, member in coordinator.members.items():
                        permits = counted(member.permits, "permit")
                        yield f"{pool_name(address)} holds {permits} of {cap_name(cap)}."

    def _start_wait(self, since_us: int) -> None:
        self._waiting_since_us, self._held_by = since_us, ("", "")
        self._requests += 1

    def _end_wait(self) -> str:
        since_us, self._waiting_since_us = self._waiting_since_us, None
        waited_us = 0 if since_us is None else self._replayer.now_us - since_us
        self._waited_us += waited_us
        return spelt(waited_us)
