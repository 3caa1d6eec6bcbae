"""What must hold of the actors after every delivery, whoever is delivering."""

from collections import Counter
from collections.abc import Collection, Mapping

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.caps.arbiter import Arbiter
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.caps.state import MAIN
from pgbaton.actors.limits import FOREVER, arbiter_of
from pgbaton.actors.messages import Address, Message
from pgbaton.actors.pool import state
from pgbaton.actors.pool.maintenance import MAX_REPLACEMENTS
from pgbaton.actors.pool.state import PoolState
from pgbaton.actors.session.actor import Session


class Violation(Exception):
    """An invariant does not hold."""


def require(holds: object, rule: str, where: object, *evidence: object) -> None:
    if not holds:
        raise Violation(f"{rule}, at {where}" + (f": {evidence}" if evidence else ""))


class _PoolBefore:
    """What the rules about change need to know of a pool's state before a delivery."""

    def __init__(self, pool: PoolState) -> None:
        self.queue = [waiter.session for waiter in pool.waiters]
        self.open = pool.open_count()
        self.permits = [each for b in pool.backends.values() for each in b.permits.items()]


class Invariants:
    """Reads two live collections that the caller keeps up to date.

    A delivery changes one actor, so only what involves that actor is looked at again.
    """

    def __init__(
        self, actors: Mapping[Address, Actor], in_flight: Collection[Message], is_whole: bool = True
    ) -> None:
        """Unless `is_whole`, pools and their coordinators are in different processes."""
        self.is_whole = is_whole
        self.actors = actors
        self.in_flight = in_flight
        self._before = {pool.address: _PoolBefore(pool) for pool in self._pools()}
        self._levels: dict[tuple[str, str], int] = {}

    def check_step(self, message: Message, outputs: list[Message]) -> None:
        """Call once `message` is handled and `outputs` are in flight. Raises Violation."""
        actor = self.actors.get(message.to)
        if isinstance(actor, PoolState):
            self._pool_step(actor, message, outputs)
        elif isinstance(actor, Session):
            self._session(actor)
        elif isinstance(actor, Coordinator):
            self._coordinator_state(actor)
            self._permit_owners(actor.address)
            self._slot_owners(actor)
        elif isinstance(actor, Arbiter):
            if self.is_whole:
                self._bounded("reserve_pool_size", actor.address, len(actor.slots), actor.size)
            if isinstance(coordinator := self.actors[actor.coordinator], Coordinator):
                self._slot_owners(coordinator)

    def check_at_rest(self) -> None:
        """Call once every client has left and every pool has closed its backends."""
        for address, actor in self.actors.items():
            left: object = None
            if isinstance(actor, PoolState):
                left = list(actor.backends) or len(actor.waiters) or actor.claims
            elif isinstance(actor, Coordinator):
                left = actor.permits or actor.requests or actor.members or actor.evicting
            elif isinstance(actor, Arbiter):
                left = actor.slots or actor.requests
            require(not left, "everything comes home", address, left)

    def _pools(self) -> list[PoolState]:
        return [actor for actor in self.actors.values() if isinstance(actor, PoolState)]

    def _bounded(self, rule: str, address: str, level: int, limit: int) -> None:
        """A reload may leave a level above its limit, but from there it may only fall."""
        before = self._levels.get((rule, address), level)
        self._levels[rule, address] = level
        if level > limit and level > before:
            raise Violation(f"{rule} is never exceeded, at {address}: {level} > {limit}")

    def _pool_step(self, pool: PoolState, message: Message, outputs: list[Message]) -> None:
        after = _PoolBefore(pool)
        before = self._before.get(pool.address)
        self._before[pool.address] = after
        queue, was_open, had = (
            (before.queue, before.open, before.permits) if before else ([], 0, [])
        )
        caps = {cap for cap, _ in had + after.permits} if had != after.permits else set()
        if isinstance(message, m.Checkout):
            queue.append(message.session)
        elif isinstance(message, m.Requeue):
            # Its place goes by its age, unless a backend was idle.
            place = after.queue.index(message.session) if message.session in after.queue else 0
            queue.insert(place, message.session)
        elif isinstance(message, m.Withdraw) and message.session in queue:
            queue.remove(message.session)
        elif isinstance(message, m.PermitGranted):
            caps.add(message.cap)
        for output in outputs:
            if isinstance(output, m.Lease):
                require(queue[:1] == [output.to], "oldest first", pool.address, queue, output)
                require(not pool.paused, "a paused pool lends nothing", pool.address)
                del queue[0]
            elif isinstance(output, m.CheckoutFailed):
                require(output.to in queue, "only a waiter is refused", pool.address, output)
                queue = [session for session in queue if session != output.to]
            elif isinstance(output, m.PermitDropped):
                caps.add(str(output.to))
            elif isinstance(output, m.Evicted) and not pool.limits.shared:
                floor = sum(share.floor for share in pool.limits.caps if share.cap == output.to)
                require(was_open > floor, "a floor is never evicted", pool.address, floor)
        require(queue == after.queue, "waiters keep their order", pool.address, queue, after.queue)
        self._pool(pool)
        self._backend_owners(pool)
        for cap in sorted(caps):
            self._permit_owners(cap)

    def _pool(self, pool: PoolState) -> None:
        where = pool.address
        phases = [backend.phase for backend in pool.backends.values()]
        waiting = [waiter.phase for waiter in pool.waiters]
        kept = (
            (pool.leased, pool.probing, pool.closing, pool.replaced, pool.admitted, pool.due),
            sorted([backend.number for backend in pool.idle]),
            [backend.number for backend in pool.opening],
        )
        counted = (
            (
                phases.count(state.LEASED),
                phases.count(state.PROBING),
                phases.count(state.CLOSING),
                sum([backend.replaced for backend in pool.backends.values()]),
                len(waiting) - waiting.count(state.NO_ROOM),
                waiting.count(state.DUE),
            ),
            [number for number, b in pool.backends.items() if b.phase == state.IDLE],
            [number for number, b in pool.backends.items() if b.phase <= state.CONNECTING],
        )
        require(kept == counted, "counters match the collections", where, kept, counted)
        if waiting:
            require(pool.paused or not pool.idle, "no backend idles while a client waits", where)
            has_deadline = pool.timer_us != FOREVER or not pool.wait_timeout_us
            require(has_deadline, "a waiter has a deadline", where)
        extra = pool.size - pool.limits.size
        require(0 <= extra <= pool.limits.overflow_size, "the overflow is bounded", where, extra)
        in_gate = phases.count(state.ASKING) + phases.count(state.CONNECTING)
        self._bounded("pool_size", where, pool.open_count(), pool.size + pool.replaced)
        if pool.limits.shared:
            return  # Backends also arrive unasked, and only the server sees the whole pool.
        self._bounded("the burst gate", where, in_gate, pool.limits.parallel_creates)
        self._bounded("pool_size + 3", where, len(phases), pool.size + MAX_REPLACEMENTS)

    def _backend_owners(self, pool: PoolState) -> None:
        travelling = [
            message.backend
            for message in self.in_flight
            if (type(message) is m.Lease and message.pool == pool.address)
            or (type(message) is m.Checkin and message.to == pool.address)
        ]
        for number, backend in pool.backends.items():
            if backend.phase == state.CLOSING:
                continue  # One that broke while it was lent still has to be handed back.
            holder = self.actors.get(backend.holder)
            held = isinstance(holder, Session) and holder.backend == number
            if backend.batch_entries is not None:
                self._batch_entries(pool, backend, travelling.count(number))
                continue
            owners = held + travelling.count(number) + (backend.phase != state.LEASED)
            require(owners == 1, "a backend has one owner", pool.address, number, owners)

    def _batch_entries(self, pool: PoolState, backend: state.Backend, travelling: int) -> None:
        batch_entries, where = backend.batch_entries or [], pool.address
        sessions = [self.actors.get(entry.session) for entry in batch_entries]
        held = sum(isinstance(s, Session) and s.backend == backend.number for s in sessions)
        shares = held + travelling
        require(
            0 < shares == len(batch_entries), "each lease of a batch has one owner", where, shares
        )
        batch_keys = {entry.batch_key for entry in batch_entries}
        require(len(batch_keys) == 1 and 0 not in batch_keys, "a batch has one batch key", where)

    def _session(self, session: Session) -> None:
        pool = self.actors.get(session.pool)
        if isinstance(pool, PoolState):
            if backend := pool.backends.get(session.backend):
                is_holder = session.address in backend.holders()
                require(is_holder, "a backend has one owner", pool.address, backend.number)
            self._backend_owners(pool)

    def _permit_owners(self, cap: str) -> None:
        if not self.is_whole:
            return
        coordinator_state = self.actors[cap]
        assert isinstance(coordinator_state, Coordinator)
        owned = [
            backend.permits[cap]
            for pool in self._pools()
            for backend in pool.backends.values()
            if cap in backend.permits
        ] + [
            message.permit
            for message in self.in_flight
            if (type(message) is m.PermitGranted and message.cap == cap)
            or (type(message) is m.PermitDropped and message.to == cap)
        ]
        minted = sorted(coordinator_state.permits)
        require(sorted(owned) == minted, "a permit has one owner", cap, owned, minted)

    def _coordinator_state(self, coordinator_state: Coordinator) -> None:
        where, permits, requests = (
            coordinator_state.address,
            coordinator_state.permits.values(),
            coordinator_state.requests.values(),
        )
        main = sum(permit.slot == MAIN for permit in permits)
        size = coordinator_state.limits.size + coordinator_state.shared_overflow_size
        require(main + coordinator_state.main_free == size, "held + free = cap", where)
        require(
            0 <= coordinator_state.shared_overflow_size <= coordinator_state.limits.reserve_size,
            "the overflow is bounded",
            where,
        )
        if self.is_whole:  # A rebuilt coordinator takes in whatever is held.
            self._bounded("the cap", where, main, size)
        require(
            coordinator_state.main_free <= 0 or not requests,
            "no permit is free while a pool waits",
            where,
        )
        held = Counter(permit.pool for permit in permits)
        asked = Counter(request.pool for request in requests)
        leaving = Counter(permit.pool for permit in permits if permit.promised_to is not None)
        coming = Counter(request.pool for request in requests if request.promised)
        kept = {
            p: (e.permits, e.requests, e.leaving, e.coming)
            for p, e in coordinator_state.members.items()
        }
        counted = {p: (held[p], asked[p], leaving[p], coming[p]) for p in [*held, *asked]}
        require(kept == counted, "counters match the collections", where, kept, counted)

    def _slot_owners(self, coordinator_state: Coordinator) -> None:
        arbiter = self.actors.get(arbiter_of(coordinator_state.address))
        is_rebuilding = any(isinstance(message, m.ReserveHeld) for message in self.in_flight)
        if isinstance(arbiter, Arbiter) and not is_rebuilding:
            owned = [
                permit.slot for permit in coordinator_state.permits.values() if permit.slot != MAIN
            ] + [
                message.slot
                for message in self.in_flight
                if isinstance(message, m.ReserveGranted | m.ReserveReturned)
                and message.to in (coordinator_state.address, arbiter.address)
            ]
            given = sorted(arbiter.slots)
            require(sorted(owned) == given, "a reserve slot has one owner", arbiter.address, owned)
