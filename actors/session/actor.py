"""The client session actor: picks a pool, holds at most one lease, and decides when to end."""

from typing import Final

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import (
    RUNTIME,
    Attach,
    BackendWanted,
    Checkin,
    Checkout,
    JoinBatch,
    Lease,
    LeaseEnded,
    Message,
    Outbox,
    unused,
)
from pgbaton.actors.session.timeouts import IDLE, first_expired
from pgbaton.protocol.causes import Cause

NO_BACKEND: Final = 0
_ADMIN_SHUTDOWN: Final = "57P01"
_LIMIT_EXCEEDED: Final = "53400"


class Session(Actor):
    def __init__(self, address: int, pool: str) -> None:
        self.address = address
        self.pool = pool  # Of its lease, or of its latest request.
        self.next_pool = ""  # If its next request goes to another.
        self.ticket = 0
        self.waiting = False
        self.backend = NO_BACKEND
        self.shared = False  # Its lease is part of a batch.
        self.pins: tuple[str, ...] = ()
        self.dismissal = ""  # Why it must go once its transaction has ended.
        self.disconnecting = False
        self.client_left = False

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if type(message) is BackendWanted:
            self._ask(message, out)
        elif type(message) is Lease:
            self._take(message, out)
        elif type(message) is LeaseEnded:
            ended = message
            self._give_back(ended.reusable, out)
        else:
            self._occasional(message, now_us, out)

    def _ask(self, wanted: BackendWanted, out: Outbox) -> None:
        if self.waiting or self.backend != NO_BACKEND:
            raise AssertionError("a session holds or awaits one backend at most")
        if self.next_pool:
            self.pool, self.next_pool = self.next_pool, ""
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
            effect = JoinBatch if self.shared else Attach
            out.append(effect(RUNTIME, self.address, self.backend, self.pool))
        else:
            out.append(unused(lease))

    def _give_back(self, reusable: bool, out: Outbox) -> None:
        out.append(Checkin(self.pool, self.backend, reusable, self.address if self.shared else 0))
        self.backend = NO_BACKEND
        self.shared = False
        if self.client_left:
            out.append(m.EndSession(RUNTIME, self.address))

    def _occasional(self, message: Message, now_us: int, out: Outbox) -> None:
        if isinstance(message, m.LeaseDeclined):
            if not self.client_left:
                self.waiting = True
                self.ticket += 1
                out.append(m.Requeue(self.pool, self.backend, self.address, self.ticket))
            self._give_back(message.reusable, out)
        elif isinstance(message, m.CheckoutFailed):
            if self.waiting and message.ticket == self.ticket:
                self.waiting = False
                self._refuse(message.cause, message.detail, message.sqlstate, out)
        elif isinstance(message, m.CancelRequested):
            if self._withdraw(out):
                self._refuse("cancelled", "", "", out)
            elif self.backend != NO_BACKEND:
                out.append(m.CancelQuery(RUNTIME, self.address))
        elif isinstance(message, m.ClientLeft):
            self.client_left = True
            self._withdraw(out)
            effect = m.EndSession if self.backend == NO_BACKEND else m.Reclaim
            out.append(effect(RUNTIME, self.address))
        elif isinstance(message, m.UsePool):
            self.next_pool = message.pool
        elif isinstance(message, m.PinsChanged):
            self._pins_changed(message, out)
        elif isinstance(message, m.ClocksRead):
            self._clocks_read(message, now_us, out)
        elif isinstance(message, m.Dismiss):
            self._dismiss(message.reason, out)
        elif isinstance(message, m.BoundaryReached):
            self._disconnect(_ADMIN_SHUTDOWN, self.dismissal, self.dismissal, out)
        else:
            raise TypeError(f"a session cannot handle {type(message).__name__}")

    def _refuse(self, cause: m.FailureCause, detail: str, sqlstate: str, out: Outbox) -> None:
        out.append(m.RefuseRequest(RUNTIME, self.address, cause, detail, sqlstate, self.pool))

    def _withdraw(self, out: Outbox) -> bool:
        if not self.waiting:
            return False
        self.waiting = False
        out.append(m.Withdraw(self.pool, self.address))
        return True

    def _pins_changed(self, message: m.PinsChanged, out: Outbox) -> None:
        was_pinned, self.pins = bool(self.pins), message.reasons
        if self.pins and message.exceeds and not was_pinned:
            # The state exists already, and only the end of the session takes it away.
            reason = f"pinned by {', '.join(self.pins)}, over the limit"
            self._disconnect(_LIMIT_EXCEEDED, message.exceeds, reason, out)

    def _clocks_read(self, message: m.ClocksRead, now_us: int, out: Outbox) -> None:
        """A clock that has stopped while the message was on its way does not count."""
        has_lease = self.backend != NO_BACKEND
        running = [
            clock
            for clock in message.clocks
            if has_lease or (clock[0] == IDLE and not self.waiting)
        ]
        if (expiry := first_expired(running, now_us)) is not None:
            self._disconnect(expiry.sqlstate, expiry.text, expiry.reason, out, expiry.key)

    def _dismiss(self, reason: str, out: Outbox) -> None:
        """A request that is waiting is still served."""
        self.dismissal = reason
        if self.backend == NO_BACKEND and not self.waiting:
            self._disconnect(_ADMIN_SHUTDOWN, reason, reason, out)
        elif not self.client_left:
            out.append(m.AwaitBoundary(RUNTIME, self.address))

    def _disconnect(
        self, sqlstate: str, text: str, reason: str, out: Outbox, cause: Cause | None = None
    ) -> None:
        if not (self.disconnecting or self.client_left):
            self.disconnecting = True
            out.append(m.Disconnect(RUNTIME, self.address, sqlstate, text, reason, cause))
