"""How a pool gives backends up to others under the same cap."""

from msgspec.structs import astuple, replace

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.limits import is_gate
from pgbaton.actors.messages import Message, Outbox
from pgbaton.actors.pool.state import NOTHING_IDLE, OLD_IDLE, YOUNG_IDLE, Backend, PoolState


def _oldest_idle(pool: PoolState) -> Backend | None:
    return min(pool.idle, key=lambda backend: backend.opened_us, default=None)


def _level(pool: PoolState, backend: Backend | None, now_us: int) -> int:
    if backend is None:
        return NOTHING_IDLE
    return OLD_IDLE if now_us - backend.opened_us >= pool.limits.eviction_age_us else YOUNG_IDLE


def _offer(pool: PoolState, level: int, out: Outbox) -> None:
    pool.offered = level
    pool.offered_p95_us = pool.p95_us
    keeps_young = pool.limits.keeps_young
    for cap, floor in map(astuple, pool.limits.caps):
        if not is_gate(cap):
            out.append(m.Offer(cap, pool.address, level, pool.p95_us, floor, keeps_young))


def renew_offer(pool: PoolState, now_us: int, out: Outbox) -> None:
    """After a reload: a pool that opens nothing has no other way to make its new floors known."""
    _offer(pool, _level(pool, _oldest_idle(pool), now_us), out)


def update_offer(pool: PoolState, now_us: int, out: Outbox) -> None:
    """An offer stands until an eviction finds it stale, so reusing a backend sends nothing."""
    if not pool.capped:
        return
    oldest = _oldest_idle(pool)
    level = _level(pool, oldest, now_us)
    p95_moved = abs(pool.p95_us - pool.offered_p95_us) * 4 > pool.offered_p95_us
    if level > pool.offered or (p95_moved and level):
        _offer(pool, max(level, pool.offered), out)
    if oldest is not None and pool.offered == YOUNG_IDLE:
        pool.wake_at(oldest.opened_us + pool.limits.eviction_age_us, out)


def _give_up(
    pool: PoolState, backend: Backend, claim: m.Evict | m.Yield, reason: str, out: Outbox
) -> bool:
    # The claim may be older than the pool's floor.
    floor = 0 if pool.limits.shared else pool.floor_under(claim.cap)
    if pool.open_count() <= max(claim.keep, floor) or claim.cap not in backend.permits:
        return False
    permit = backend.permits[claim.cap]
    out.append(m.Evicted(claim.cap, pool.address, claim.claim, permit, claim.recipient))
    pool.close(backend, reason, out, claim.recipient)
    return True


def yield_backend(pool: PoolState, backend: Backend, now_us: int, out: Outbox) -> bool:
    """Closes a backend that has just come back, if another pool has a claim on it."""
    for claim in pool.claims.values():
        until_us = claim.serve_until_us
        if (
            until_us is not None
            and pool.waiters
            and not pool.paused
            and pool.waiters[0].since_us < until_us
        ):
            continue
        if now_us - backend.opened_us >= claim.min_age_us and _give_up(
            pool, backend, claim, reasons.YIELDED, out
        ):
            del pool.claims[claim.cap]
            return True
    return False


def handle(pool: PoolState, message: Message, now_us: int, out: Outbox) -> bool:
    if isinstance(message, m.Yield):
        if message.claim:
            if message.serve_until_us is not None:
                message = replace(message, serve_until_us=now_us - message.serve_until_us)
            pool.claims[message.cap] = message
            # Its offer was dismissed, and it may never be lent.
            if message.recipient and pool.idle:
                yield_backend(pool, pool.idle[0], now_us, out)
        else:
            pool.claims.pop(message.cap, None)
    elif isinstance(message, m.Evict):
        oldest = _oldest_idle(pool)
        level = _level(pool, oldest, now_us)
        if (
            oldest is None
            or level < message.level
            or not _give_up(pool, oldest, message, reasons.EVICTED, out)
        ):
            # With an idle backend that it may not give, it offers again once it has more open.
            pool.offered = level
            declined = level if level < message.level else NOTHING_IDLE
            out.append(m.EvictDeclined(message.cap, pool.address, message.claim, declined))
    else:
        return False
    return True
