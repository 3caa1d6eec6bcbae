"""A pool's background work: expiry, replacement, its minimum, and an operator's commands."""

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.limits import FOREVER, PoolLimits
from pgbaton.actors.messages import Message, Outbox
from pgbaton.actors.pool import donation, growth, login_pause
from pgbaton.actors.pool.state import (
    CLOSING,
    CONNECTING,
    FOR_MINIMUM,
    FOR_REPLACEMENT,
    IDLE,
    Backend,
    PoolState,
)

MAX_REPLACEMENTS = 3
_SHORTEST_REPLACED_LIFETIME_US = 60_000_000


def replace_early(pool: PoolState, backend: Backend, now_us: int, out: Outbox) -> None:
    """Opens the successor of a backend near the end of its life. The cap checks its headroom."""
    if (
        now_us < backend.expires_at_us
        and not (pool.is_under_pressure() or pool.waiters or pool.retired)
        and len(pool.idle) * 4 < pool.open_count()
        and pool.limits.lifetime_us >= _SHORTEST_REPLACED_LIFETIME_US
        and len(pool.backends) < pool.size + MAX_REPLACEMENTS
        and pool.replaced < MAX_REPLACEMENTS
        and pool.gate_is_open()
    ):
        backend.replaced = True
        backend.replace_at_us = FOREVER
        pool.replaced += 1
        growth.start(pool, FOR_REPLACEMENT, False, now_us, out)
        backend.successor = pool.backends_made


def count_lease(pool: PoolState, backend: Backend, now_us: int) -> bool:
    """Returns whether that was its last."""
    backend.leases += 1
    if backend.leases < pool.max_leases:
        return False
    backend.expires_at_us = now_us  # So that the minimum is made up once it has closed.
    return True


def replenish(pool: PoolState, now_us: int, out: Outbox) -> None:
    """Opens one backend toward the minimum; its arrival calls this again."""
    if (
        len(pool.backends) - pool.closing >= pool.limits.min_size
        or len(pool.backends) >= pool.size
        or pool.paused
        or pool.retired
        or (pool.limits.needs_first_login and not pool.has_connected)
    ):
        return
    if pool.gate_is_open():
        growth.start(pool, FOR_MINIMUM, False, now_us, out)
    else:
        pool.replenish_deferred += 1


def _expiry_reason(pool: PoolState, backend: Backend, now_us: int) -> str:
    if now_us >= backend.expires_at_us:
        return reasons.LIFETIME_OVER
    idle_limit_us = pool.limits.idle_timeout_us * backend.jitter_permille // 1000
    if 0 < idle_limit_us <= now_us - backend.since_us and pool.open_count() > pool.limits.min_size:
        return reasons.IDLE_TOO_LONG
    return ""


def _retain(pool: PoolState, janitor: str, now_us: int, out: Outbox) -> None:
    # Naming a backend that the minimum keeps would waste the cycle's ration of closes.
    spare = pool.open_count() - pool.limits.min_size
    spare -= sum(now_us >= backend.expires_at_us for backend in pool.idle)
    for backend in sorted(pool.idle, key=lambda backend: backend.opened_us):
        too_old = now_us >= backend.expires_at_us
        if too_old or (spare > 0 and _expiry_reason(pool, backend, now_us)):
            spare -= not too_old
            age_us = now_us - backend.opened_us
            out.append(m.BackendExpired(janitor, pool.address, backend.number, age_us))
    if not pool.is_under_pressure():
        for backend in pool.backends.values():
            if backend.reserve_of and CONNECTING < backend.phase < CLOSING:
                permit = backend.permits[backend.reserve_of]
                out.append(m.PromotePermit(backend.reserve_of, backend.number, permit))
    replenish(pool, now_us, out)


def _reconnect(
    pool: PoolState, reason: str, now_us: int, out: Outbox, spared: tuple[int, ...] = ()
) -> None:
    for number in spared:
        if (backend := pool.backends.get(number)) and backend.epoch == pool.epoch:
            backend.epoch += 1
    pool.epoch += 1
    pool.reconnected_us = now_us
    for backend in [backend for backend in pool.idle if backend.epoch != pool.epoch]:
        pool.close(backend, reason, out)


def _configure(pool: PoolState, limits: PoolLimits, now_us: int, out: Outbox) -> None:
    before = pool.limits
    pool.set_limits(limits)
    if limits.login_retry_us != before.login_retry_us:
        login_pause.end(pool)
    had, has = ([share.cap for share in each.caps] for each in (before, limits))
    if had != has:
        # Start again rather than take permits out of order.
        for backend in [backend for backend in pool.opening if backend.phase != CONNECTING]:
            pool.forget(backend, out)
        pool.claims = {cap: claim for cap, claim in pool.claims.items() if cap in has}
    if set(has) - set(had):
        # Present backends hold no permit of it.
        _reconnect(pool, "a new cap applies", now_us, out)
    if limits.caps != before.caps or limits.keeps_young != before.keeps_young:
        donation.renew_offer(pool, now_us, out)
    if limits.lifetime_us != before.lifetime_us:
        for backend in pool.backends.values():
            if backend.phase > CONNECTING and not backend.replaced:
                pool.set_expiry(backend)
    while pool.idle and pool.open_count() > pool.size + pool.replaced:
        pool.close(pool.idle[0], reasons.SHRUNK, out)
    replenish(pool, now_us, out)


def _about_backend(
    pool: PoolState, message: Message, backend: Backend, now_us: int, out: Outbox
) -> None:
    if isinstance(message, m.BackendClosed):
        was_expected = backend.phase == CLOSING
        pool.forget(backend, out)
        if was_expected and backend.opened_us and now_us >= backend.expires_at_us:
            replenish(pool, now_us, out)
    elif isinstance(message, m.BackendBroke):
        # Whatever ended this one has probably ended its siblings.
        suspect_siblings = backend.phase != CLOSING and backend.epoch == pool.epoch
        pool.close(backend, "it broke", out)
        if suspect_siblings:
            _reconnect(pool, "another backend of the pool broke", now_us, out)
    elif isinstance(message, m.PromoteAnswer):
        if message.upgraded:
            backend.reserve_of = ""
        elif backend.phase == IDLE and now_us - backend.since_us >= pool.limits.eviction_age_us:
            pool.close(backend, "the reserve is no longer needed", out)
    elif backend.phase == IDLE and (reason := _expiry_reason(pool, backend, now_us)):
        pool.close(backend, reason, out)


def handle(pool: PoolState, message: Message, now_us: int, out: Outbox) -> bool:
    if isinstance(message, m.BackendClosed | m.BackendBroke | m.PromoteAnswer | m.CloseExpired):
        if backend := pool.backends.get(message.backend):
            _about_backend(pool, message, backend, now_us, out)
    elif isinstance(message, m.CloseIdle):
        if (backend := pool.backends.get(message.backend)) and backend.phase == IDLE:
            pool.close(backend, message.reason, out)
    elif isinstance(message, m.Retain):
        if not pool.cut_off:
            _retain(pool, message.janitor, now_us, out)
    elif isinstance(message, m.ConfigurePool):
        _configure(pool, message.limits, now_us, out)
    elif isinstance(message, m.SetPaused):
        pool.paused = message.paused
    elif isinstance(message, m.Reconnect):
        _reconnect(pool, reasons.RECONNECTING, now_us, out, message.spared)
        pool.outdated_epoch = pool.epoch
        login_pause.end(pool)
    elif isinstance(message, m.RetirePool):
        pool.retired = True
        _reconnect(pool, reasons.RETIRED, now_us, out)
    else:
        return False
    return True
