"""`server_login_retry`: after a failed login a pool opens nothing for a fixed time."""

from pgbaton.actors import messages as m
from pgbaton.actors.messages import Outbox
from pgbaton.actors.pool.state import PoolState

_STARTING_UP = "57P03"


def _is_empty(pool: PoolState) -> bool:
    return not (pool.open_count() or pool.paused)


def begin(pool: PoolState, failure: m.OpenFailed, now_us: int, out: Outbox) -> None:
    """Those already waiting stay, unless the server has said no and no backend can come back."""
    pool.retry_at_us = now_us + pool.limits.login_retry_us
    pool.login_error = failure.reason or failure.detail
    if failure.sqlstate not in ("", _STARTING_UP) and _is_empty(pool):
        while pool.waiters:
            pool.refuse_oldest("login_refused", pool.login_error, out, failure.sqlstate)


def turns_away(pool: PoolState, checkout: m.Checkout, now_us: int, out: Outbox) -> bool:
    if not (pool.login_error and now_us < pool.retry_at_us and _is_empty(pool)):
        return False
    out.append(
        m.CheckoutFailed(checkout.session, checkout.ticket, "login_failing", pool.login_error)
    )
    return True


def end(pool: PoolState) -> None:
    """An operator has changed something, so the next login may well succeed."""
    if pool.login_error:
        pool.login_error, pool.retry_at_us = "", 0
