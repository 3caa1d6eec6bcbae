"""What a worker's pool tells the coordinator of its queue, so that backends follow demand.

Every report costs far more than a transaction, and a busy machine stalls any worker now and then.
So a pool that has backends reports its usual wait, and only when that has changed markedly.
"""

from pgbaton.actors import messages as m
from pgbaton.actors.messages import Outbox
from pgbaton.actors.pool.state import PoolState

_REPORT_EVERY_US = 50_000  # At most.
_WAIT_NOISE_US = 10_000
_MEMORY_US = 500_000  # The time constant of the usual wait.


def usual_wait_us(pool: PoolState, now_us: int) -> int:
    """Averaged as wait times backends, so that gaining or losing one shows at once."""
    waited_us = now_us - pool.waiters[0].since_us if pool.waiters else 0
    backends = pool.open_count()
    elapsed_us, pool.backlog_at_us = now_us - pool.backlog_at_us, now_us
    # What lies further back was not watched, because no request stood.
    watched_us = min(elapsed_us, 2 * _REPORT_EVERY_US)
    pool.backlog_us = (pool.backlog_us * _MEMORY_US + waited_us * backends * watched_us) // (
        _MEMORY_US + elapsed_us
    )
    if backends <= 1:  # It may soon have none, and then the age of its oldest client sets its turn.
        pool.backlog_us = waited_us
    return pool.backlog_us // max(backends, 1)


def report(pool: PoolState, caps: set[str], now_us: int, out: Outbox) -> None:
    """To the full `caps` at which the pool's requests stand."""
    waited_us = usual_wait_us(pool, now_us)
    low_us, high_us = sorted((waited_us, pool.reported_wait_us))
    if (
        now_us >= pool.reported_at_us + _REPORT_EVERY_US
        and high_us >= low_us * 3 // 2 + _WAIT_NOISE_US
    ):
        pool.reported_wait_us, pool.reported_at_us = waited_us, now_us
        out.extend(m.Pressure(cap, pool.address, waited_us) for cap in sorted(caps))
    if pool.waiters:
        pool.wake_at(now_us + _REPORT_EVERY_US, out)
