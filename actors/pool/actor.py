"""Checkout and check-in: the part of a pool that runs for every transaction."""

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.latency import percentile_us
from pgbaton.actors.messages import RUNTIME, Checkin, Checkout, Lease, Message, Outbox, Tick
from pgbaton.actors.pool import batches, donation, growth, login_pause, maintenance, moves
from pgbaton.actors.pool.state import (
    ANTICIPATING,
    CLOSING,
    FLOWING,
    IDLE,
    LEASED,
    NOTHING_IDLE,
    PROBING,
    STUCK,
    YOUNG_IDLE,
    Backend,
    PoolState,
    Waiter,
)
from pgbaton.protocol import queues

_MEASURE_EVERY_US = 1_000_000


class Pool(PoolState):
    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if type(message) is Checkout:
            self._checkout(message, now_us, out)
        elif type(message) is Checkin:
            self._checkin(message, now_us, out)
        elif type(message) is not Tick or now_us >= self.timer_us:  # Or an earlier one replaced it.
            self._occasional(message, now_us, out)
            self._serve(now_us, out)
            growth.advance(self, now_us, out)
            donation.update_offer(self, now_us, out)

    def _checkout(self, message: Checkout, now_us: int, out: Outbox) -> None:
        if message.overload_round and self._join_while_overloaded(message, now_us, out):
            return
        if self.idle and not self.paused and not self.waiters:
            backend = self._take_idle(now_us, out)
            if backend is not None:
                self._lend(backend, message.session, message.ticket, now_us, now_us, out)
                return
        if self.retry_at_us and login_pause.turns_away(self, message, now_us, out):
            return
        waiter = Waiter.__new__(Waiter)
        waiter.fill(message.session, message.ticket, now_us, message.batch_key)
        queues.push(self.waiters, waiter)
        if self.pace:
            if self.pace == STUCK:
                self.needed_at_us = now_us
            return
        if len(self.backends) < self.size or self.opening or self.wait_timeout_us == 0:
            growth.advance(self, now_us, out)
        else:
            self.wake_at(now_us + self.patience_us, out)

    def _join_while_overloaded(self, message: Checkout, now_us: int, out: Outbox) -> bool:
        """Joins the batch begun in this round of overload, or begins one on an idle backend."""
        if self.paused or self.waiters or self.batch_size == 1 or not message.batch_key:
            return False
        entry = Waiter.__new__(Waiter)
        entry.fill(message.session, message.ticket, now_us, message.batch_key)
        backend = self.backends.get(self.open_batch)
        if backend is not None and self._has_room(backend, message):
            self._add_entry(backend, entry, now_us, out)
            return True
        backend = self._take_idle(now_us, out)
        if backend is None:
            return False
        self.open_batch, backend.overload_round = backend.number, message.overload_round
        self._begin_batch(backend, entry)
        self._lend(backend, entry.session, entry.ticket, now_us, now_us, out)
        return True

    def _has_room(self, backend: Backend, message: Checkout) -> bool:
        if backend.batch_entries is None or backend.phase != LEASED or backend.unfit:
            return False
        first = backend.batch_entries[0]
        return (
            backend.overload_round == message.overload_round
            and first.batch_key == message.batch_key
            and len(backend.batch_entries) < self.batch_size
            and backend.epoch == self.epoch
        )

    def _checkin(self, message: Checkin, now_us: int, out: Outbox) -> None:
        backend = self.backends.get(message.backend)
        if backend is None or backend.phase != LEASED:
            return  # It broke while it was lent, and is accounted for.
        if backend.batch_entries is not None and self._others_remain(backend, message):
            return
        self.holds.add(now_us - backend.since_us, now_us)
        if now_us >= self.measure_at_us:
            self._measure(now_us, out)
        if backend.unfit or not message.reusable:
            self.close(backend, "it is not fit for another client", out)
        elif backend.epoch != self.epoch:
            self.close(backend, reasons.RECONNECTING, out)
        elif self.max_leases and maintenance.count_lease(self, backend, now_us):
            self.close(backend, reasons.USED_UP, out)
        elif len(self.backends) - self.closing - len(self.opening) > self.size + self.replaced:
            self.close(backend, reasons.SHRUNK, out)
        elif now_us >= backend.expires_at_us and (
            backend.replaced or not (self.waiters and self.is_under_pressure())
        ):
            self.close(backend, reasons.LIFETIME_OVER, out)
        elif not (self.claims and donation.yield_backend(self, backend, now_us, out)):
            self.leased -= 1
            backend.since_us = now_us
            if self.waiters:
                self.handed_off_us = now_us
            self._pass_on(backend, now_us, out)
            if self.pace:
                return
            if self.admitted or self.opening or (self.waiters and len(self.backends) < self.size):
                growth.advance(self, now_us, out)

    def _pass_on(self, backend: Backend, now_us: int, out: Outbox) -> None:
        """Gives a working backend that nobody holds to the oldest waiter, or lets it idle."""
        backend.checked_us = now_us
        if self.waiters and not self.paused:
            self._hand_off(backend, now_us, out)
            return
        backend.phase = IDLE
        self.idle.append(backend)
        if self.retired:
            self.close(backend, reasons.RETIRED, out)
        elif self.capped and (
            self.offered == NOTHING_IDLE
            # Any earlier timer looks at the offer too.
            or (
                self.offered == YOUNG_IDLE
                and backend.opened_us + self.eviction_age_us < self.timer_us
            )
        ):
            donation.update_offer(self, now_us, out)

    def _others_remain(self, backend: Backend, message: Checkin) -> bool:
        batch_entries, session, index = backend.batch_entries, message.batch_session, 0
        assert batch_entries is not None
        entry = batch_entries[0]
        while entry.session != session:
            index += 1
            if index == len(batch_entries):
                return True  # A failed session's lease may be handed back twice.
            entry = batch_entries[index]
        queues.remove_at(batch_entries, index)
        if not batch_entries:
            backend.batch_entries, backend.overload_round = None, 0
            return False
        entry = batch_entries[0]
        backend.holder = entry.session
        backend.unfit = backend.unfit or not message.reusable
        return True

    def _next_waiter(self) -> Waiter:
        waiter = queues.pop(self.waiters)
        if waiter.phase:
            self.waiter_left(waiter)
            self.anticipation_served += waiter.phase == ANTICIPATING
        elif self.pace == FLOWING:
            self.anticipation_served += 1
        return waiter

    def _next_batch_key(self) -> int:
        if not self.waiters:
            return 0
        waiter = queues.first(self.waiters)
        return waiter.batch_key

    def _hand_off(self, backend: Backend, now_us: int, out: Outbox) -> None:
        waiter = self._next_waiter()
        if waiter.batch_key and self.batch_size > 1 and self._next_batch_key() == waiter.batch_key:
            self._begin_batch(backend, waiter)
        self._lend(backend, waiter.session, waiter.ticket, waiter.since_us, now_us, out)
        # Only from the front of the queue, so nobody is overtaken.
        while (
            backend.batch_entries is not None
            and len(backend.batch_entries) < self.batch_size
            and self._next_batch_key() == waiter.batch_key
        ):
            self._add_entry(backend, self._next_waiter(), now_us, out)

    def _begin_batch(self, backend: Backend, first: Waiter) -> None:
        backend.batch_entries = [first]
        self.batches += 1
        self.batched += 1

    def _add_entry(self, backend: Backend, entry: Waiter, now_us: int, out: Outbox) -> None:
        assert backend.batch_entries is not None
        backend.batch_entries.append(entry)
        self.batched += 1
        self.waits.add(now_us - entry.since_us, now_us)
        out.append(Lease(entry.session, self.address, backend.number, entry.ticket, True))

    def _lend(
        self, backend: Backend, session: int, ticket: int, asked_us: int, now_us: int, out: Outbox
    ) -> None:
        backend.phase = LEASED
        backend.since_us = now_us
        backend.holder = session
        self.leased += 1
        self.waits.add(now_us - asked_us, now_us)
        out.append(
            Lease(session, self.address, backend.number, ticket, backend.batch_entries is not None)
        )
        if now_us >= backend.replace_at_us:
            maintenance.replace_early(self, backend, now_us, out)

    def _take_idle(self, now_us: int, out: Outbox) -> Backend | None:
        """The recycle check. Idle backends are rolled back and of this epoch already."""
        while self.idle:
            index = 0 if self.round_robin else len(self.idle) - 1
            backend = self.idle[index]
            if now_us >= backend.expires_at_us:
                self.close(backend, reasons.LIFETIME_OVER, out)
                continue
            queues.remove_at(self.idle, index)
            if now_us - backend.checked_us <= self.idle_check_us:
                return backend
            backend.phase = PROBING
            self.probing += 1
            out.append(m.ProbeBackend(RUNTIME, self.address, backend.number))
        return None

    def _serve(self, now_us: int, out: Outbox) -> None:
        while self.waiters and not self.paused:
            backend = self._take_idle(now_us, out)
            if backend is None:
                return
            self._hand_off(backend, now_us, out)

    def _measure(self, now_us: int, out: Outbox) -> None:
        recent = self.holds.recent(now_us)
        self.p95_us = percentile_us(recent, 95)
        self.p99_us = max(percentile_us(recent, 99), 1)
        # A young pool's figures move quickly.
        self.measure_at_us = now_us + min(self.holds.count * 1000, _MEASURE_EVERY_US)

    def _occasional(self, message: Message, now_us: int, out: Outbox) -> None:
        if isinstance(message, m.BackendOpened | m.BackendProbed):
            backend = self.backends[message.backend]
            if backend.phase == CLOSING:
                return
            if isinstance(message, m.BackendOpened):
                growth.opened(self, backend, now_us, out)
            else:
                self.probing -= 1
            self._arrived(backend, isinstance(message, m.BackendOpened), now_us, out)
        elif isinstance(message, m.Withdraw):
            self._withdraw(message.session)
        elif isinstance(message, m.Requeue):
            batches.requeue(self, message, now_us, out)
        elif isinstance(message, Tick):
            growth.tick(self, now_us, out)
        elif not (
            growth.handle(self, message, now_us, out)
            or donation.handle(self, message, now_us, out)
            or moves.handle(self, message, now_us, out)
            or maintenance.handle(self, message, now_us, out)
        ):
            raise TypeError(f"a pool cannot handle {type(message).__name__}")

    def _arrived(self, backend: Backend, is_new: bool, now_us: int, out: Outbox) -> None:
        if backend.epoch != self.epoch or self.open_count() >= self.size + self.replaced:
            backend.phase = PROBING  # Counted for a moment, so that closing can uncount it.
            self.probing += 1
            self.close(backend, reasons.OBSOLETE, out)
            return
        self._pass_on(backend, now_us, out)
        if is_new and not self.waiters:
            maintenance.replenish(self, now_us, out)

    def _withdraw(self, session: int) -> None:
        for waiter in self.waiters:
            if waiter.session == session:
                self.waiters.remove(waiter)
                self.waiter_left(waiter)
                return
