"""Takes back into the queue a client that could not run in its batch, or on its backend."""

from pgbaton.actors import messages as m
from pgbaton.actors.messages import Outbox
from pgbaton.actors.pool.state import ANTICIPATING, PoolState, Waiter


def requeue(pool: PoolState, message: m.Requeue, now_us: int, out: Outbox) -> None:
    """It gets the place that its age gives it, and will have a backend to itself."""
    backend = pool.backends.get(message.backend)
    batch_entries = backend.batch_entries or () if backend else ()
    since_us = next(
        (each.since_us for each in batch_entries if each.session == message.session), now_us
    )
    younger = (index for index, each in enumerate(pool.waiters) if each.since_us > since_us)
    position = next(younger, len(pool.waiters))
    if backend and not batch_entries and pool.waiters:  # It was served ahead of all who wait now.
        position, since_us = 0, pool.waiters[0].since_us
    waiter = Waiter(message.session, message.ticket, since_us)
    pool.waiters.insert(position, waiter)
    if position < pool.admitted:
        waiter.phase = ANTICIPATING
        pool.admitted += 1
        pool.wake_at(now_us, out)
    pool.requeued += bool(batch_entries) or not backend
