"""Says why a client is waiting, in words an operator can act on."""

from collections.abc import Mapping

from pgbaton.actors.limits import CAP_KEYS, CapLimits
from pgbaton.actors.pool.state import ANTICIPATING, CONNECTING, NO_ROOM, SPINNING
from pgbaton.actors.pool.view import ReadOnlyPool, ReadOnlyWaiter
from pgbaton.actors.runtime.base.views import WaitPhase


def _has_used_its_overflow(pool: ReadOnlyPool) -> bool:
    return 0 < pool.limits.overflow_size <= len(pool.backends) - pool.limits.size


def _overflow_note(pool: ReadOnlyPool) -> str:
    limits = pool.limits
    if not limits.overflow_size:
        return ""
    if _has_used_its_overflow(pool):
        return f" The overflow_pool_size of {limits.overflow_size} is in use too."
    return (
        f" Up to {limits.overflow_size} more (overflow_pool_size) are opened for clients that have"
        f" waited {limits.overflow_delay_us // 1000} ms."
    )


def wait_reason(
    pool: ReadOnlyPool, waiter: ReadOnlyWaiter, position: int, caps: Mapping[str, CapLimits]
) -> tuple[WaitPhase, str, str]:
    """The phase, the limit that holds the waiter, and an explanation."""
    limits = pool.limits
    if pool.paused:
        return "paused", "PAUSE", f"The database is paused. Run RESUME {limits.database}."
    if position < pool.probing:
        limit = f"server_idle_check_timeout={limits.idle_check_us // 1000}"
        return "probing", limit, "A backend that was idle for long is being checked."
    connecting = sum(backend.phase == CONNECTING for backend in pool.opening)
    if position < pool.probing + connecting:
        trouble = f" The last attempt failed: {pool.connect_error}" if pool.connect_error else ""
        return "connecting", "connect_timeout", f"A new backend is logging in.{trouble}"
    if pool.login_error:
        limit = f"server_login_retry={limits.login_retry_us // 1000}"
        return "connecting", limit, f"The pool pauses after a failed login: {pool.login_error}"
    not_yet_looked_at = waiter.phase == NO_ROOM and position < pool.room() and not pool.opening
    if waiter.phase in (SPINNING, ANTICIPATING) or not_yet_looked_at:
        limit = f"scaling_warm_pool_ratio={limits.warm_percent}"
        return "anticipating", limit, "The pool has room, but first waits briefly for a return."
    awaited = [caps[each.awaited_cap] for each in pool.opening if each.awaited_cap in caps]
    if awaited:
        cap = awaited[0]
        reserve = f" and its reserve of {cap.reserve_size}" if cap.reserve_size else ""
        if cap.reserve_delay_us:
            reserve = ""
        return (
            "permit",
            f"{CAP_KEYS[cap.kind]}={cap.size}",
            f'The cap of {cap.size} on {cap.kind} "{cap.name}"{reserve} is used up, and this pool'
            f" holds {pool.open_count()}. Raise the cap, or this user's guaranteed minimum."
            + (_overflow_note(pool) if cap.reserve_delay_us else ""),
        )
    if waiter.phase == NO_ROOM or len(pool.backends) >= pool.size:
        taken = max(limits.size, pool.open_count())
        return (
            "pool_full",
            f"overflow_pool_size={limits.overflow_size}"
            if _has_used_its_overflow(pool)
            else f"pool_size={limits.size}",
            f"All {taken} backends of the pool are taken. Shorten transactions, look for"
            f" pinned sessions in SHOW CLIENTS, or raise pool_size.{_overflow_note(pool)}",
        )
    return (
        "gate",
        f"scaling_max_parallel_creates={limits.parallel_creates}",
        f"The pool has room, but opens only {limits.parallel_creates} backends at a time.",
    )
