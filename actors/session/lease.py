"""The life of a lease as one state machine. The runtime and the simulator do each state's work.

A client's bytes reach its backend only in RELAYING or BATCHED. A backend that a client has used
serves another only after FINISHED.
"""

from enum import IntEnum
from typing import Final, NamedTuple


class LeaseState(IntEnum):
    NO_LEASE = 0
    WAITING = 1  # For the pool's answer.
    BATCHED = 2  # Its request runs among those of other clients.
    PREPARING = 3  # The login check and the client's settings come ahead of its request.
    CANCELLING = 4  # A cancel request must land before anything else runs.
    READING_STATE = 5  # The server is asked what the transaction changed.
    RESETTING = 6  # What must not stay on an idle backend is removed.
    ROLLING_BACK = 7  # The transaction of a client who has left.
    CLEANING = 8  # The state of a client who has left is removed.
    # In the states from here on, the backend's replies go through the client's relay.
    RELAYING = 9
    DRAINING = 10  # What a client who has left had running is stopped.


class LeaseEvent(IntEnum):
    REQUESTED = 0
    REFUSED = 1
    GRANTED = 2
    GRANTED_READY = 3  # The backend has the client's settings already.
    JOINED_BATCH = 4
    DECLINED = 5  # The request has not run, and needs another backend.
    PREPARED = 6
    CANCEL_PENDING = 7
    CANCEL_LANDED = 8
    STATE_MAY_HAVE_CHANGED = 9
    PINNED = 10
    STATE_UNKNOWN = 11  # It could not be read, so the client keeps the backend.
    RESET_NEEDED = 12
    LEFT_BUSY = 13
    LEFT_IN_TRANSACTION = 14
    LEFT_IDLE = 15
    FINISHED = 16
    UNFIT = 17  # The backend is lost, or cannot be cleaned.


_S, _E = LeaseState, LeaseEvent
# A client may leave, and a backend may fail, whatever is going on.
_WITH_BACKEND = {
    _E.CANCEL_PENDING: _S.CANCELLING,
    _E.LEFT_IN_TRANSACTION: _S.ROLLING_BACK,
    _E.LEFT_IDLE: _S.CLEANING,
    _E.UNFIT: _S.NO_LEASE,
}
_HANDING_BACK = {_E.RESET_NEEDED: _S.RESETTING, _E.FINISHED: _S.NO_LEASE}

TRANSITIONS: Final[dict[LeaseState, dict[LeaseEvent, LeaseState]]] = {
    _S.NO_LEASE: {_E.REQUESTED: _S.WAITING},
    _S.WAITING: {
        _E.REFUSED: _S.NO_LEASE,
        _E.GRANTED: _S.PREPARING,
        _E.GRANTED_READY: _S.RELAYING,
        _E.JOINED_BATCH: _S.BATCHED,
    },
    _S.BATCHED: {_E.DECLINED: _S.WAITING, _E.FINISHED: _S.NO_LEASE, _E.UNFIT: _S.NO_LEASE},
    _S.PREPARING: {
        _E.PREPARED: _S.RELAYING,
        _E.DECLINED: _S.WAITING,
        **_HANDING_BACK,  # A login wanted only the server's answer.
        **_WITH_BACKEND,
    },
    _S.RELAYING: {
        _E.STATE_MAY_HAVE_CHANGED: _S.READING_STATE,
        _E.LEFT_BUSY: _S.DRAINING,
        **_HANDING_BACK,
        **_WITH_BACKEND,
    },
    _S.CANCELLING: {_E.CANCEL_LANDED: _S.RELAYING, **_WITH_BACKEND},
    _S.READING_STATE: {
        _E.PINNED: _S.PREPARING,
        _E.STATE_UNKNOWN: _S.RELAYING,
        **_HANDING_BACK,
        **_WITH_BACKEND,
    },
    _S.RESETTING: {_E.FINISHED: _S.NO_LEASE, _E.UNFIT: _S.NO_LEASE},
    _S.DRAINING: _WITH_BACKEND,
    _S.ROLLING_BACK: _WITH_BACKEND,
    _S.CLEANING: {**_HANDING_BACK, _E.UNFIT: _S.NO_LEASE},
}

EVENT_COUNT: Final = len(LeaseEvent)
FORBIDDEN: Final = 255
# The same table for the per-query path, indexed by `state * EVENT_COUNT + event`.
NEXT_STATES: Final = bytes(
    TRANSITIONS[state].get(event, FORBIDDEN) for state in LeaseState for event in LeaseEvent
)


def next_state(state: int, event: int) -> LeaseState:
    found = TRANSITIONS[LeaseState(state)].get(LeaseEvent(event))
    if found is None:
        raise AssertionError(
            f"{LeaseEvent(event).name} in a lease that is {LeaseState(state).name}"
        )
    return found


class BackendFacts(NamedTuple):
    """About the backend of a client who has left, while no query of ours runs on it."""

    in_doubt: bool = False  # It may hold something that we cannot see or undo.
    busy: bool = False  # It owes replies, or waits for the rest of a pipeline.
    mid_message: bool = False  # It has part of a request, which nothing can follow.
    cancel_pending: bool = False
    in_transaction: bool = False


def after_departure(state: int, facts: BackendFacts) -> LeaseEvent | None:
    """The next step toward a backend that is fit for another client. None is to wait."""
    if facts.in_doubt or (facts.busy and (facts.mid_message or state < LeaseState.RELAYING)):
        return LeaseEvent.UNFIT
    if facts.busy:
        return None if state == LeaseState.DRAINING else LeaseEvent.LEFT_BUSY
    if facts.cancel_pending:
        return LeaseEvent.CANCEL_PENDING
    return LeaseEvent.LEFT_IN_TRANSACTION if facts.in_transaction else LeaseEvent.LEFT_IDLE
