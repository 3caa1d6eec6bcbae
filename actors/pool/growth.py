"""When a pool opens a backend: warm zone, anticipation, burst gate, then a permit of each cap."""

from itertools import islice

from pgbaton.actors import messages as m
from pgbaton.actors.limits import FOREVER, is_gate, is_pool_size
from pgbaton.actors.messages import RUNTIME, Message, Outbox
from pgbaton.actors.pool import login_pause, overflow, pressure
from pgbaton.actors.pool.state import (
    ANTICIPATING,
    ASKING,
    AWAKE,
    CONNECTING,
    DUE,
    FLOWING,
    FOR_CLIENT,
    FOR_REPLACEMENT,
    NOTHING_IDLE,
    QUEUED,
    READY,
    SPINNING,
    STUCK,
    Backend,
    PoolState,
    Waiter,
)
from pgbaton.actors.pool.view import ReadOnlyBackend, ReadOnlyPool

_CONNECT_ALLOWANCE_US = 500_000  # The part of query_wait_timeout that anticipation leaves.
_NO_DATA_BUDGET_US = 100_000
_SHORTEST_BUDGET_US = 5_000
_LOWEST_CEILING_US = 300_000
_LOWEST_PERCENT = 80
_LONGEST_PATIENCE_US = 250_000
# A request for a permit outlives its need by this long, so that a queue that keeps emptying
# and filling keeps its place with the coordinator and sends it nothing.
_LINGER_US = 50_000
_LONG_QUEUE = 16
_STUCK_REVIEW_US = 50_000


def advance(pool: PoolState, now_us: int, out: Outbox) -> None:
    """Moves waiters and unopened backends as far as they can go now."""
    if now_us >= pool.retry_at_us or not (pool.wait_timeout_us or pool.login_error):
        pool.retry_at_us, pool.login_error = 0, ""
    else:
        pool.wake_at(pool.retry_at_us, out)
    if pool.limits.overflow_size:
        overflow.review(pool, now_us, out)
    grace_us = 0
    was_stuck, pool.pace = pool.pace == STUCK, STUCK if _is_stuck(pool) else AWAKE
    if not pool.paused:
        _open_ready(pool, now_us, out)
        grace_us = _grace_us(pool, now_us)
        while pool.admitted < min(pool.room(), len(pool.waiters) - pool.probing):
            waiter = pool.waiters[pool.admitted]
            if grace_us and now_us < waiter.since_us + grace_us:
                pool.wake_at(waiter.since_us + grace_us, out)
                break
            _admit(pool, waiter, now_us, out)
        _start_for_clients(pool, now_us, out)
    if pool.wait_timeout_us == 0:
        _refuse_unserved(pool, out)
    elif pool.waiters:
        pool.wake_at(pool.waiters[0].since_us + pool.wait_timeout_us, out)
    _watch_requests(pool, now_us, out)
    if grace_us and not pool.admitted:
        pool.pace = FLOWING
        pool.wake_at(now_us + grace_us, out)
    elif pool.pace == STUCK and _is_stuck(pool):
        pool.wake_at(now_us + _STUCK_REVIEW_US, out)
    elif was_stuck or pool.pace == STUCK:
        pool.pace = AWAKE
        pool.wake_at(now_us, out)  # Those who anticipate have no timers.


def _grace_us(pool: PoolState, now_us: int) -> int:
    """While returns keep serving the queue, how long a waiter needs no attention at all.

    It is the least that `anticipation_budget_us` can give, so nobody falls due any later.
    """
    if pool.opening or pool.room() <= 0 or _grows_at_once(pool):
        return 0
    grace_us = _budget_us(pool, _LOWEST_CEILING_US, _LOWEST_PERCENT)
    return grace_us if 0 <= now_us - pool.handed_off_us < grace_us else 0


def _is_stuck(pool: PoolState) -> bool:
    """Whether all its requests stand at a full cap, so that a transaction changes nothing here."""
    return (
        bool(pool.opening and pool.leased and pool.wait_timeout_us)
        and (pool.limits.shared or len(pool.waiters) > _LONG_QUEUE)
        and all(_is_blocked(backend) for backend in pool.opening)
    )


def _grows_at_once(pool: PoolState) -> bool:
    size, limits = len(pool.backends) - pool.closing, pool.limits
    return size * 100 < limits.size * limits.warm_percent or not (size and pool.wait_timeout_us)


def _admit(pool: PoolState, waiter: Waiter, now_us: int, out: Outbox) -> None:
    limits = pool.limits
    pool.admitted += 1
    if _grows_at_once(pool):
        _make_due(pool, waiter, now_us, out)
        return
    waiter.due_us = waiter.since_us + anticipation_budget_us(pool)
    if pool.admitted == 1 and limits.fast_retries and not pool.pace:  # Only the oldest is lucky.
        waiter.phase = SPINNING
        waiter.spins_left = limits.fast_retries
        pool.wake_at(now_us, out)
    else:
        _anticipate(pool, waiter, now_us, out)


def anticipation_budget_us(pool: PoolState) -> int:
    return _budget_us(pool, pool.draw(_LOWEST_CEILING_US, 500_000), pool.draw(_LOWEST_PERCENT, 120))


def _budget_us(pool: PoolState, ceiling_us: int, percent: int) -> int:
    ceiling_us = min(pool.wait_timeout_us - _CONNECT_ALLOWANCE_US, ceiling_us)
    if not pool.limits.adaptive_anticipation:
        return ceiling_us
    if not pool.p99_us:
        return min(ceiling_us, _NO_DATA_BUDGET_US)
    return min(ceiling_us, max(_SHORTEST_BUDGET_US, 2 * pool.p99_us * percent // 100))


def _anticipate(pool: PoolState, waiter: Waiter, now_us: int, out: Outbox) -> None:
    waiter.phase = ANTICIPATING
    if waiter.due_us <= now_us:
        pool.anticipation_timeouts += 1
        waiter.anticipated = True
        _make_due(pool, waiter, now_us, out)
    elif pool.pace != STUCK:
        pool.wake_at(waiter.due_us, out)


def _make_due(pool: PoolState, waiter: Waiter, now_us: int, out: Outbox) -> None:
    waiter.phase = DUE
    waiter.due_us = pool.needed_at_us = now_us
    pool.due += 1
    _start_for_clients(pool, now_us, out)
    if pool.due > len(pool.opening) and not pool.gate_is_open() and pool.wait_timeout_us:
        pool.gate_waits += 1


def _start_for_clients(pool: PoolState, now_us: int, out: Outbox) -> None:
    while (
        pool.due > len(pool.opening)
        and len(pool.backends) < pool.size
        and not pool.paused
        and sum(backend.phase != CONNECTING for backend in pool.opening)
        < pool.limits.parallel_creates
        and pool.gate_is_open()
    ):
        due = (waiter for waiter in pool.waiters if waiter.phase == DUE)
        anticipated = next(islice(due, len(pool.opening), None)).anticipated
        start(pool, FOR_CLIENT, anticipated, now_us, out)


def _refuse_unserved(pool: PoolState, out: Outbox) -> None:
    # A place that a closing backend still takes is room too.
    freed = min(pool.closing, pool.size - pool.open_count() - len(pool.opening))
    coming = len(pool.opening) + pool.probing
    if len(pool.backends) >= pool.size:
        coming += max(freed, 0)
    if pool.paused:
        coming = 0
    while len(pool.waiters) > coming:
        waiter = pool.waiters.pop()
        pool.waiter_left(waiter)
        out.append(m.CheckoutFailed(waiter.session, waiter.ticket, "wait_timeout", ""))


def start(pool: PoolState, purpose: int, anticipated: bool, now_us: int, out: Outbox) -> None:
    """Takes a slot of the gate, which the caller has seen to be open."""
    pool.backends_made += 1
    backend = Backend(pool.backends_made, purpose, now_us)
    backend.after_anticipation = anticipated
    pool.backends[backend.number] = backend
    pool.opening.append(backend)
    _next_permit(pool, backend, now_us, out)


def _longest_wait_us(pool: PoolState) -> int:
    """At a full cap, before a client may be refused."""
    return min(pool.limits.permit_timeout_us, pool.limits.wait_timeout_us or FOREVER)


def _next_permit(pool: PoolState, backend: Backend, now_us: int, out: Outbox) -> None:
    limits = pool.limits
    share = next((share for share in limits.caps if share.cap not in backend.permits), None)
    if share is None:
        if backend.phase == ASKING:
            _connect(pool, backend, now_us, out)
        else:
            backend.phase = READY
        return
    backend.awaited_cap = share.cap
    backend.last_call_made = backend.overdue = False
    headroom = 0 if backend.purpose == FOR_CLIENT else 1 + (backend.purpose == FOR_REPLACEMENT)
    if is_gate(share.cap):
        headroom = 0  # It opens again in a moment.
    elif is_pool_size(share.cap):
        headroom = min(headroom, 1)  # No other user needs the room.
    if limits.shared:
        pool.reported_wait_us, pool.reported_at_us = pressure.usual_wait_us(pool, now_us), now_us
    out.append(
        m.PermitRequest(
            share.cap,
            pool.address,
            backend.number,
            share.floor,
            pool.p99_us,
            len(pool.waiters),
            min(_longest_wait_us(pool) // 8, _LONGEST_PATIENCE_US),
            headroom,
            pool.reported_wait_us,
        )
    )


def _open_ready(pool: PoolState, now_us: int, out: Outbox) -> None:
    for backend in pool.opening:
        if backend.phase == READY and pool.gate_is_open():
            _connect(pool, backend, now_us, out)


def _connect(pool: PoolState, backend: Backend, now_us: int, out: Outbox) -> None:
    backend.phase = CONNECTING
    backend.since_us = now_us
    backend.epoch = pool.epoch
    pool.creates += 1
    pool.create_fallbacks += backend.after_anticipation
    taken = pool.open_count() + sum(each.phase == CONNECTING for each in pool.opening)
    beyond = pool.overflow > 0 and taken > pool.limits.size + pool.replaced
    out.append(m.OpenBackend(RUNTIME, pool.address, backend.number, beyond or backend.overflows))


def opened(pool: PoolState, backend: Backend, now_us: int, out: Outbox) -> None:
    for gate in [cap for cap in backend.permits if is_gate(cap)]:
        out.append(m.PermitDropped(gate, backend.permits.pop(gate)))
    pool.opening.remove(backend)
    pool.has_connected = True
    pool.offered = NOTHING_IDLE  # The coordinator may have forgotten or dismissed the last offer.
    pool.connect_error = ""
    pool.retry_at_us = 0
    backend.opened_us = backend.opened_us or now_us  # One from another worker keeps its age.
    backend.since_us = now_us
    backend.jitter_permille = pool.draw(800, 1200)
    pool.set_expiry(backend)


def _is_blocked(backend: ReadOnlyBackend) -> bool:
    """Waiting for the gate is not waiting for room."""
    return backend.phase == QUEUED and not is_gate(backend.awaited_cap)


def waits_at_full_cap(pool: ReadOnlyPool) -> bool:
    return any(map(_is_blocked, pool.opening))


def blocking_request(pool: PoolState) -> Backend | None:
    """The oldest request that stands at a full cap."""
    found = None
    for backend in pool.opening:
        if _is_blocked(backend):
            if not is_pool_size(backend.awaited_cap):
                return backend
            found = found or backend  # One that has got further says more.
    return found


def _permit_deadline_us(pool: PoolState, request: Backend) -> int:
    """For the oldest waiter that no backend is on its way to."""
    coming = pool.probing + sum(
        backend.phase in (READY, CONNECTING) or is_gate(backend.awaited_cap)
        for backend in pool.opening
    )
    if coming or not pool.waiters or pool.waiters[0].phase != DUE or pool.paused:
        return FOREVER
    if is_pool_size(request.awaited_cap):  # Only query_wait_timeout ends this wait.
        return FOREVER if pool.wait_timeout_us else 0
    return max(pool.waiters[0].due_us, request.since_us) + pool.limits.permit_timeout_us


def _watch_requests(pool: PoolState, now_us: int, out: Outbox) -> None:
    request = blocking_request(pool)
    if request is None:
        return
    # A worker's request also tells the others that it has no backend to spare.
    if (pool.due or (pool.limits.shared and pool.waiters)) and not pool.paused:
        pool.needed_at_us = now_us
    elif now_us >= pool.needed_at_us + _LINGER_US or not pool.open_count():
        for backend in [backend for backend in pool.opening if _is_blocked(backend)]:
            pool.forget(backend, out)
        return
    else:
        pool.wake_at(pool.needed_at_us + _LINGER_US, out)
    if pool.limits.shared:
        caps = {each.awaited_cap for each in pool.opening if _is_blocked(each)}
        pressure.report(pool, caps, now_us, out)
    _report_overdue(pool, now_us, out)
    deadline_us = _permit_deadline_us(pool, request)
    if deadline_us > now_us:
        pool.wake_at(deadline_us, out)
    elif not request.last_call_made:
        request.last_call_made = True
        out.append(m.LastCall(request.awaited_cap, pool.address, request.number, len(pool.waiters)))


def _report_overdue(pool: PoolState, now_us: int, out: Outbox) -> None:
    """Halfway to a refusal, so that there is time left to evict and to log in."""
    if not pool.due or pool.paused:
        return
    overdue_at_us = pool.waiters[0].since_us + _longest_wait_us(pool) // 2
    if now_us < overdue_at_us:
        pool.wake_at(overdue_at_us, out)
        return
    for request in pool.opening:
        if _is_blocked(request) and not (request.overdue or is_pool_size(request.awaited_cap)):
            request.overdue = True
            queued = len(pool.waiters)
            out.append(m.LastCall(request.awaited_cap, pool.address, request.number, queued, True))


def tick(pool: PoolState, now_us: int, out: Outbox) -> None:
    pool.timer_us = FOREVER
    timeout_us = pool.wait_timeout_us
    while timeout_us and pool.waiters and pool.waiters[0].since_us + timeout_us <= now_us:
        pool.refuse_oldest("wait_timeout", pool.connect_error, out)
    for waiter in list(islice(pool.waiters, pool.admitted)):
        if waiter.phase == SPINNING and waiter.spins_left > 1:
            waiter.spins_left -= 1
            pool.wake_at(now_us, out)
        elif waiter.phase != DUE:
            _anticipate(pool, waiter, now_us, out)


def handle(pool: PoolState, message: Message, now_us: int, out: Outbox) -> bool:
    if isinstance(message, m.PermitGranted):
        _granted(pool, message, now_us, out)
    elif isinstance(message, m.OpenFailed):
        _open_failed(pool, message, now_us, out)
    elif isinstance(message, m.PermitQueued | m.PermitRefused | m.Exhausted):
        backend = pool.backends.get(message.backend)
        if backend is None:
            return True
        if isinstance(message, m.PermitRefused):
            backend.awaited_cap = ""
            pool.forget(backend, out)
        elif message.cap != backend.awaited_cap:
            pass  # The grant has overtaken it.
        elif isinstance(message, m.Exhausted):
            _exhausted(pool, backend, message, now_us, out)
        elif backend.phase == ASKING:
            backend.phase = QUEUED
    else:
        return False
    return True


def _granted(pool: PoolState, grant: m.PermitGranted, now_us: int, out: Outbox) -> None:
    backend = pool.backends.get(grant.backend)
    if backend is None:
        out.append(m.PermitDropped(grant.cap, grant.permit))
        return
    backend.awaited_cap = ""
    backend.permits[grant.cap] = grant.permit
    if grant.reserve and is_pool_size(grant.cap):
        backend.overflows = True
    elif grant.reserve:
        backend.reserve_of = grant.cap
    if backend.purpose == FOR_CLIENT and not pool.waiters:
        pool.forget(backend, out)  # Its client has been served or has left.
    else:
        _next_permit(pool, backend, now_us, out)


def _exhausted(
    pool: PoolState, request: Backend, answer: m.Exhausted, now_us: int, out: Outbox
) -> None:
    request.last_call_made = False
    refused = 0
    while _permit_deadline_us(pool, request) <= now_us:
        if is_pool_size(answer.cap):
            pool.refuse_oldest("wait_timeout", "", out)
        else:
            pool.refuse_oldest("exhausted", f"{answer.detail}, user='{pool.limits.user}')", out)
            refused += 1
    if refused:
        out.append(m.ClientsRefused(answer.cap, refused))


def _open_failed(pool: PoolState, failure: m.OpenFailed, now_us: int, out: Outbox) -> None:
    backend = pool.backends[failure.backend]
    pool.forget(backend, out)
    pool.connect_error = failure.detail
    if pool.limits.login_retry_us and failure.attempted:
        login_pause.begin(pool, failure, now_us, out)
        if pool.wait_timeout_us:
            return
    if failure.retry_after_us and pool.wait_timeout_us:
        # Jittered, so that pools do not all fall on a returning server at once.
        pool.retry_at_us = now_us + failure.retry_after_us * pool.draw(100, 125) // 100
    elif backend.purpose == FOR_CLIENT and pool.due > len(pool.opening):
        cause: m.FailureCause = "connect_timeout" if failure.timed_out else "connect_failed"
        pool.refuse_oldest(cause, failure.detail, out)
