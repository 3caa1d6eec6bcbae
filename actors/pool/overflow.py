"""The delayed reserve: a pool exceeds `pool_size` for clients that have waited too long.

A lone pool raises its own size. Among workers the size is a cap, which its coordinator raises,
and a pool only says which of its requests are overdue.
"""

from itertools import islice, takewhile

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.limits import FOREVER, is_pool_size
from pgbaton.actors.messages import Outbox
from pgbaton.actors.pool.state import QUEUED, PoolState


def review(pool: PoolState, now_us: int, out: Outbox) -> None:
    delay_us = pool.limits.overflow_delay_us
    overdue = 0
    if pool.waiters and not pool.paused:
        late = takewhile(lambda waiter: waiter.since_us + delay_us <= now_us, pool.waiters)
        overdue = sum(1 for _ in islice(late, pool.limits.size + pool.limits.overflow_size))
        next_waiter = pool.waiters[overdue] if overdue < len(pool.waiters) else None
        if next_waiter is not None and next_waiter.since_us + delay_us > now_us:
            pool.wake_at(next_waiter.since_us + delay_us, out)
        else:
            pool.wake_at(now_us + delay_us, out)
        pool.queued_at_us = now_us
    elif pool.handed_off_us != FOREVER:
        pool.queued_at_us = max(pool.queued_at_us, pool.handed_off_us)
    if pool.limits.shared:
        _tell_coordinator(pool, overdue, now_us, out)
    elif overdue:
        wanted = pool.leased + len(pool.idle) + overdue - pool.limits.size
        pool.set_overflow(max(pool.overflow, wanted))
    elif pool.overflow and not pool.waiters:
        _shrink(pool, now_us, out)


def _shrink(pool: PoolState, now_us: int, out: Outbox) -> None:
    calm_at_us = pool.queued_at_us + pool.limits.overflow_delay_us
    if now_us < calm_at_us:
        pool.wake_at(calm_at_us, out)
        return
    pool.set_overflow(0)
    while pool.idle and pool.open_count() > pool.size + pool.replaced:
        pool.close(pool.idle[0], reasons.OVERFLOW_OVER, out)


def _tell_coordinator(pool: PoolState, overdue: int, now_us: int, out: Outbox) -> None:
    asking = [each for each in pool.opening if is_pool_size(each.awaited_cap)]
    coming = pool.probing + len(pool.opening) - len(asking)
    for request in asking[: max(overdue - coming, 0)]:
        if request.phase == QUEUED and not request.last_call_made:
            request.last_call_made = True
            queued = len(pool.waiters)
            out.append(m.LastCall(request.awaited_cap, pool.address, request.number, queued, True))
    # A pool that holds everything makes no request, which would pass for calm.
    period_us = pool.limits.overflow_delay_us // 2
    if len(pool.backends) >= pool.size and now_us < pool.queued_at_us + period_us:
        if now_us >= pool.reported_at_us + period_us:
            pool.reported_at_us = now_us
            out.append(m.Pressure(pool.limits.caps[0].cap, pool.address, pool.reported_wait_us))
        pool.wake_at(pool.reported_at_us + period_us, out)
