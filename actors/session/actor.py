"""The client session actor: asks for a backend, and holds at most one lease."""

from typing import Final

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import (
    RUNTIME,
    Attach,
    BackendWanted,
    CancelQuery,
    CancelRequested,
    Checkin,
    Checkout,
    CheckoutFailed,
    ClientLeft,
    EndSession,
    JoinBatch,
    Lease,
    LeaseDeclined,
    LeaseEnded,
    Message,
    Outbox,
    PinsChanged,
    Reclaim,
    RefuseRequest,
    Requeue,
    Withdraw,
    unused,
)

NO_BACKEND: Final = 0


class Session(Actor):
    def __init__(self, address: int, pool: str) -> None:
        self.address = address
        self.pool = pool
        self.ticket = 0
        self.waiting = False
        self.backend = NO_BACKEND
        self.shared = False  # Its lease is part of a batch.
        self.client_left = False
        self.pins: tuple[str, ...] = ()

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if type(message) is BackendWanted:
            self._ask(message, out)
        elif type(message) is Lease:
            self._take(message, out)
        elif type(message) is LeaseEnded:
            ended = message
            self._give_back(ended.reusable, out)
        elif type(message) is LeaseDeclined:
            if not self.client_left:
                self.waiting = True
                self.ticket += 1
                out.append(Requeue(self.pool, self.backend, self.address, self.ticket))
            self._give_back(message.reusable, out)
        elif type(message) is CheckoutFailed:
            if self.waiting and message.ticket == self.ticket:
                self.waiting = False
                cause, detail = message.cause, message.detail
                out.append(RefuseRequest(RUNTIME, self.address, cause, detail, message.sqlstate))
        elif type(message) is CancelRequested:
            if self._withdraw(out):
                out.append(RefuseRequest(RUNTIME, self.address, "cancelled", ""))
            elif self.backend != NO_BACKEND:
                out.append(CancelQuery(RUNTIME, self.address))
        elif type(message) is ClientLeft:
            self.client_left = True
            self._withdraw(out)
            effect = EndSession if self.backend == NO_BACKEND else Reclaim
            out.append(effect(RUNTIME, self.address))
        elif type(message) is PinsChanged:
            self.pins = message.reasons
        else:
            raise TypeError(f"a session cannot handle {type(message).__name__}")

    def _ask(self, wanted: BackendWanted, out: Outbox) -> None:
        if self.waiting or self.backend != NO_BACKEND:
            raise AssertionError("a session holds or awaits one backend at most")
        self.waiting = True
        self.ticket += 1
        out.append(
            Checkout(self.pool, self.address, self.ticket, wanted.batch_key, wanted.overload_round)
        )

    def _take(self, lease: Lease, out: Outbox) -> None:
        if self.waiting and lease.ticket == self.ticket:
            self.waiting = False
            self.backend = lease.backend
            self.shared = lease.shared
            out.append((JoinBatch if self.shared else Attach)(RUNTIME, self.address, self.backend))
        else:
            out.append(unused(lease))

    def _give_back(self, reusable: bool, out: Outbox) -> None:
        out.append(Checkin(self.pool, self.backend, reusable, self.address if self.shared else 0))
        self.backend = NO_BACKEND
        self.shared = False
        if self.client_left:
            out.append(EndSession(RUNTIME, self.address))

    def _withdraw(self, out: Outbox) -> bool:
        if not self.waiting:
            return False
        self.waiting = False
        out.append(Withdraw(self.pool, self.address))
        return True
