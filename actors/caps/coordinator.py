"""The coordinator actor: mints the permits of one cap.

A request goes through A (a free permit), R (the reserve), B (eviction), C (waiting), then, when
its pool says a client's time is up, D (the reserve again) and E (exhaustion).
"""

from pgbaton.actors import messages as m
from pgbaton.actors.caps import claims, shared_overflow
from pgbaton.actors.caps.state import (
    MAIN,
    SHRINKING,
    CapMember,
    CoordinatorState,
    Permit,
    WaitingRequest,
)
from pgbaton.actors.limits import FOREVER, arbiter_of, is_placeholder
from pgbaton.actors.messages import Message, Outbox

_LONG_QUEUE = 32
_PAUSE_PER_REQUEST_US = 25
_SUBJECTS = {
    "pool": "all server connections of pool '{}' are in use",
    "database": "all server connections to database '{}' are in use",
    "user": "all server connections of user '{}' are in use",
    "server": "all connections to server '{}' are in use",
}


class Coordinator(CoordinatorState):
    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if self.limits.reserve_delay_us and (self.requests or isinstance(message, m.Pressure)):
            self.pressed_us = now_us
        if isinstance(message, m.PermitRequest):
            self._requested(message, now_us, out)
        elif isinstance(message, m.PermitDropped):
            self._dropped(message.permit, out)
        elif isinstance(message, m.WithdrawRequest):
            self.remove_request((message.pool, message.backend))
            self.forget_if_absent(message.pool)
        elif isinstance(message, m.Offer):
            if member := self.members.get(message.pool):
                member.offer, member.p95_us = message.level, message.p95_us
                member.floor, member.keeps_young = message.floor, message.keeps_young
        elif isinstance(message, m.Evicted):
            claims.evicted(self, message)
        elif isinstance(message, m.EvictDeclined):
            claims.declined(self, message)
        elif isinstance(message, m.ReserveGranted | m.ReserveDenied):
            self._reserve_answered(message, out)
        elif isinstance(message, m.LastCall):
            self._last_call(message, out)
        elif isinstance(message, m.PromotePermit):
            self._upgrade(message, out)
        else:
            self._housekeeping(message, now_us, out)
        self.shares = {}
        # A free permit is always taken before anything is evicted.
        while self.requests and self.main_free > 0:
            self._grant(min(self.requests.values(), key=self.turn), MAIN, out)
        if self.limits.reserve_delay_us:
            while overdue := shared_overflow.make_room(self):
                self._grant(overdue, MAIN, out)
            if self.shared_overflow_size:
                shared_overflow.close_if_calm(self, now_us, out)
        if self.limits.kind == "gate" or self._puts_claims_off(now_us, out):
            return
        if self.requests or self.yield_conditions or self.main_free < 0 or self.reserve_used:
            claims.make_claims(self, now_us, out)
        # Nobody is refused before eviction has been tried, however short the wait.
        for request in self.requests.values():
            if request.last_call and not (
                request.at_arbiter or request.promised or claims.awaits_donor(self, request, now_us)
            ):
                self._exhausted(request, out)

    def _puts_claims_off(self, now_us: int, out: Outbox) -> bool:
        """Making claims looks at every request, so a long queue is not looked at per message."""
        if len(self.requests) < _LONG_QUEUE:
            return False
        if now_us < self.claims_due_us:
            self.wake_at(self.claims_due_us, out)
            return True
        self.claims_due_us = now_us + len(self.requests) * _PAUSE_PER_REQUEST_US
        return False

    def _housekeeping(self, message: Message, now_us: int, out: Outbox) -> None:
        if isinstance(message, m.ClientsRefused):
            self.exhaustions += message.count
        elif isinstance(message, m.Tick):
            if now_us >= self.timer_us:
                self.timer_us = FOREVER
        elif isinstance(message, m.ConfigureCap):
            had_reserve, self.limits = self.limits.reserve_size, message.limits
            self.shared_overflow_size = min(self.shared_overflow_size, self.limits.reserve_size)
            if had_reserve or self.limits.reserve_size:
                out.append(m.ConfigureCap(arbiter_of(self.address), self.limits))
                self._ask_reserve_for_all(out)
        elif isinstance(message, m.PoolGone):
            self._restate(m.Restate(self.address, (message.pool,), ()), now_us, out)
        elif isinstance(message, m.Restate):
            self._restate(message, now_us, out)
        elif isinstance(message, m.PermitMoved):
            self._moved(message.permit, message.pool, now_us)
        elif isinstance(message, m.Pressure):
            if member := self.members.get(message.pool):
                member.waited_us, member.reported_us = message.waited_us, now_us
        else:
            raise TypeError(f"a coordinator cannot handle {type(message).__name__}")

    def _requested(self, asked: m.PermitRequest, now_us: int, out: Outbox) -> None:
        if asked.headroom and self.main_free < asked.headroom:
            out.append(m.PermitRefused(asked.pool, asked.backend))
            return
        member = self.members.setdefault(asked.pool, CapMember())
        member.floor = asked.floor
        member.requests += 1
        member.waited_us, member.reported_us = asked.waited_us, now_us
        request = WaitingRequest(
            asked.pool, asked.backend, now_us, asked.p99_us, asked.queued_clients, asked.patience_us
        )
        self.requests[request.key] = request
        self.shares = {}
        if self.main_free <= 0:
            out.append(m.PermitQueued(asked.pool, self.address, asked.backend))
            self._ask_reserve(request, out)

    def _grant(self, request: WaitingRequest, slot: int, out: Outbox) -> None:
        self.remove_request(request.key)
        self.permits_made += 1
        self.permits[self.permits_made] = Permit(request.pool, slot)
        self.members[request.pool].permits += 1
        self.shares = {}
        if slot != MAIN:
            self.reserve_used += 1
            self.reserve_acquisitions += 1
        is_extra = slot != MAIN or (
            self.shared_overflow_size > 0 and len(self.permits) > self.limits.size
        )
        out.append(
            m.PermitGranted(
                request.pool, self.address, request.backend, self.permits_made, is_extra
            )
        )

    def _dropped(self, number: int, out: Outbox) -> None:
        permit = self.permits.pop(number)
        member = self.members[permit.pool]
        member.permits -= 1
        self.reserve_used -= permit.slot != MAIN
        self.shares = {}
        recipient = None
        if permit.promised_to is not None:
            member.leaving -= 1
            recipient = self.requests.get(permit.promised_to)
            self.set_promised(permit.promised_to, False)
        if permit.slot == MAIN:
            if recipient is not None and self.main_free > 0:
                self._grant(recipient, MAIN, out)
        elif recipient is not None and self.reserve_free > 0:
            self._grant(recipient, permit.slot, out)
        else:
            self._return_slot(permit.slot, out)
        self.forget_if_absent(permit.pool)

    def _ask_reserve(self, request: WaitingRequest, out: Outbox) -> None:
        if self.reserve_free > 0 and not request.at_arbiter:
            request.at_arbiter = True
            starving = self.is_starving(request)
            arbiter = arbiter_of(self.address)
            out.append(m.ReserveRequest(arbiter, *request.key, starving, request.queued_clients))

    def _ask_reserve_for_all(self, out: Outbox) -> None:
        for request in self.requests.values():
            if not request.promised and self.main_free <= 0:
                self._ask_reserve(request, out)

    def _return_slot(self, slot: int, out: Outbox) -> None:
        out.append(m.ReserveReturned(arbiter_of(self.address), slot))
        self._ask_reserve_for_all(out)

    def _reserve_answered(self, answer: m.ReserveGranted | m.ReserveDenied, out: Outbox) -> None:
        request = self.requests.get((answer.pool, answer.backend))
        if request is not None:
            request.at_arbiter = False
        if isinstance(answer, m.ReserveDenied):
            return
        if request is not None and self.reserve_free > 0:
            self._grant(request, answer.slot, out)
        else:
            self._return_slot(answer.slot, out)

    def _last_call(self, call: m.LastCall, out: Outbox) -> None:
        request = self.requests.get((call.pool, call.backend))
        if request is None or self.limits.kind not in _SUBJECTS:
            return  # The grant is on its way, or only query_wait_timeout ends this wait.
        request.queued_clients = call.queued_clients
        if call.overdue:
            request.overdue = True
            return
        request.last_call = True
        self._ask_reserve(request, out)

    def _exhausted(self, request: WaitingRequest, out: Outbox) -> None:
        request.last_call = False
        limits = self.limits
        detail = f"{_SUBJECTS[limits.kind].format(limits.name)} (max={limits.size}"
        if limits.reserve_size:
            detail += f", reserve={self.reserve_used}/{limits.reserve_size}"
        if request.too_young:
            request.too_young = False
            detail += ", idle ones are younger than min_connection_lifetime"
        out.append(m.Exhausted(request.pool, self.address, request.backend, detail))

    def _upgrade(self, asked: m.PromotePermit, out: Outbox) -> None:
        permit = self.permits[asked.permit]
        if permit.slot != MAIN and self.main_free > 0:
            slot, permit.slot = permit.slot, MAIN
            self.reserve_used -= 1
            self._return_slot(slot, out)
        out.append(m.PromoteAnswer(permit.pool, asked.backend, permit.slot == MAIN))

    def _restate(self, account: m.Restate, now_us: int, out: Outbox) -> None:
        pools, held = account.pools, account.held
        for key in [key for key in self.requests if key[0] in pools]:
            self.remove_request(key)
        for claim, (donor, _) in list(self.evicting.items()):
            if donor in pools:
                claims.declined(self, m.EvictDeclined(self.address, donor, claim, 0))
        for pool in pools:
            self.yield_conditions.pop(pool, None)
            self.yield_claims.pop(pool, None)
        for each in held:  # Before any is dropped, or a drop could be granted over the cap.
            if each.permit not in self.permits:
                self._register(each, out)
            elif self.permits[each.permit].pool != each.pool:
                self._moved(each.permit, each.pool, now_us)  # Back from the placeholder.
        kept = {each.permit for each in held}
        for number, permit in list(self.permits.items()):
            if permit.pool not in pools or number in kept:
                continue
            if account.placeholder:
                self._moved(number, account.placeholder, now_us)
            else:
                self._dropped(number, out)
        for pool in pools:
            self.forget_if_absent(pool)

    def _register(self, held: m.PermitHeld, out: Outbox) -> None:
        # Its holder may have missed the news that it left the reserve.
        on_reserve = held.reserve and self.reserve_used < self.limits.reserve_size
        slot = -held.permit if on_reserve else MAIN
        self.permits[held.permit] = Permit(held.pool, slot)
        member = self.members.setdefault(held.pool, CapMember())
        member.floor = held.floor
        member.permits += 1
        if slot != MAIN:
            self.reserve_used += 1
            out.append(m.ReserveHeld(arbiter_of(self.address), slot))

    def _moved(self, number: int, pool: str, now_us: int) -> None:
        permit = self.permits[number]
        donor, member = permit.pool, self.members[permit.pool]
        member.permits -= 1
        if permit.promised_to is not None:
            member.leaving -= 1  # The request stays promised until the recipient withdraws it.
            if permit.promised_to[0] != pool:
                self.set_promised(permit.promised_to, False)
        permit.pool, permit.promised_to = pool, None
        recipient = self.members.setdefault(pool, CapMember(floor=member.floor))
        recipient.permits += 1
        recipient.gained_us = now_us
        if is_placeholder(pool):  # As good as closing, so nobody claims it.
            permit.promised_to = SHRINKING
            recipient.leaving += 1
        self.forget_if_absent(donor)
