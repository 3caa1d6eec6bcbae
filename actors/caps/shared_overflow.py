"""The delayed reserve of a pool that workers share: its cap stretches for overdue requests."""

from pgbaton.actors.caps.state import CoordinatorState, WaitingRequest
from pgbaton.actors.messages import Outbox


def make_room(books: CoordinatorState) -> WaitingRequest | None:
    """Stretches the cap until a permit is free for an overdue request, and returns that."""
    overdue = (each for each in books.requests.values() if each.overdue and not each.promised)
    request = min(overdue, key=books.turn, default=None)
    if request is None:
        return None
    books.shared_overflow_size = min(
        books.shared_overflow_size + 1 - books.main_free, books.limits.reserve_size
    )
    return request if books.main_free > 0 else None


def relax(books: CoordinatorState, now_us: int, out: Outbox) -> None:
    """After a spell without requests the cap is as configured, and drains like one that shrank."""
    if books.requests:
        return
    calm_at_us = books.pressed_us + books.limits.reserve_delay_us
    if now_us >= calm_at_us:
        books.shared_overflow_size = 0
    else:
        books.wake_at(calm_at_us, out)
