"""The delayed reserve of a pool that workers share: its cap grows for overdue requests."""

from pgbaton.actors.caps.state import CoordinatorState, WaitingRequest
from pgbaton.actors.messages import Outbox


def make_room(state: CoordinatorState) -> WaitingRequest | None:
    """Raises the cap until a permit is free for an overdue request, and returns that."""
    overdue = (each for each in state.requests.values() if each.overdue and not each.promised)
    request = min(overdue, key=state.turn, default=None)
    if request is None:
        return None
    state.shared_overflow_size = min(
        state.shared_overflow_size + 1 - state.main_free, state.limits.reserve_size
    )
    return request if state.main_free > 0 else None


def close_if_calm(state: CoordinatorState, now_us: int, out: Outbox) -> None:
    """After a spell without requests the cap is as configured, and drains like one that shrank."""
    if state.requests:
        return
    calm_at_us = state.pressed_us + state.limits.reserve_delay_us
    if now_us >= calm_at_us:
        state.shared_overflow_size = 0
    else:
        state.wake_at(calm_at_us, out)
