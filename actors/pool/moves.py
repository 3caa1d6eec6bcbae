"""Backends that pass between the pools that one database and user has in several workers.

The socket goes straight to the other worker, where it waits as a transfer. Ownership follows
through the cap server. A backend that cannot travel is closed, and its permit alone goes to the
recipient.
"""

from pgbaton.actors import messages as m
from pgbaton.actors.limits import FOREVER, is_gate
from pgbaton.actors.messages import RUNTIME, Message, Outbox
from pgbaton.actors.pool import donation, maintenance
from pgbaton.actors.pool.state import CONNECTING, FOR_CLIENT, QUEUED, Backend, PoolState


def _sent(pool: PoolState, backend: Backend, left: m.BackendLeft, now_us: int, out: Outbox) -> None:
    permits, backend.permits = tuple(backend.permits.items()), {}
    pool.forget(backend, out)
    age_us = now_us - backend.opened_us
    out.append(
        m.BackendSent(
            permits[0][0],
            left.recipient,
            left.transfer,
            permits,
            backend.reserve_of,
            age_us,
            backend.leases,
        )
    )


def _given(pool: PoolState, given: m.BackendGiven, now_us: int, out: Outbox) -> None:
    """It arrives as an opening does: the runtime answers `BackendOpened` or `OpenFailed`."""
    # Any of them may be the one that this backend was promised to. Those still needed are renewed.
    for request in [each for each in pool.opening if each.phase == QUEUED]:
        if not is_gate(request.awaited_cap):
            pool.forget(request, out)
    pool.backends_made += 1
    backend = Backend(pool.backends_made, FOR_CLIENT, now_us)
    backend.phase = CONNECTING
    backend.epoch = pool.epoch
    backend.permits = dict(given.permits)
    backend.reserve_of = given.reserve_of
    backend.leases = given.leases
    backend.opened_us = now_us - given.age_us
    pool.backends[backend.number] = backend
    pool.opening.append(backend)
    out.append(m.UnpackBackend(RUNTIME, pool.address, backend.number, given.transfer))


def _start_over(pool: PoolState, now_us: int, out: Outbox) -> None:
    """The coordinators now know only of the permits of backends that exist."""
    for backend in [each for each in pool.opening if each.phase < CONNECTING]:
        backend.permits, backend.awaited_cap = {}, ""
        pool.forget(backend, out)
    pool.claims = {}
    donation.renew_offer(pool, now_us, out)
    maintenance.replenish(pool, now_us, out)


def _surrender(pool: PoolState, numbers: tuple[int, ...], out: Outbox) -> None:
    pool.cut_off = True
    for backend in list(pool.backends.values()):
        if backend.phase < CONNECTING:
            if backend.permits:
                pool.forget(backend, out)
        elif backend.number not in numbers:
            backend.expires_at_us = backend.replace_at_us = FOREVER
        elif backend.phase == CONNECTING:
            backend.epoch = -1  # Closed as it arrives.
        else:
            pool.close(backend, "this node is cut off from its cluster", out)


def _lease_renewed(pool: PoolState) -> None:
    if pool.cut_off:
        pool.cut_off = False
        for backend in pool.backends.values():
            if backend.phase > CONNECTING:
                pool.set_expiry(backend)
                if backend.replaced:
                    backend.replace_at_us = FOREVER


def handle(pool: PoolState, message: Message, now_us: int, out: Outbox) -> bool:
    if isinstance(message, m.BackendLeft):
        _sent(pool, pool.backends[message.backend], message, now_us, out)
    elif isinstance(message, m.BackendGiven):
        _given(pool, message, now_us, out)
    elif isinstance(message, m.StartOver):
        _start_over(pool, now_us, out)
    elif isinstance(message, m.Surrender):
        _surrender(pool, message.backends, out)
    elif isinstance(message, m.PermitsRenewed):
        _lease_renewed(pool)
    else:
        return False
    return True
