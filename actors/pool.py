"""The user pool actor: owns the idle backends of one (database, user) and its queue of clients."""

from collections import OrderedDict

from pgbaton.actors import messages as m
from pgbaton.actors.messages import HOST, Message, Outbox


class Pool:
    def __init__(self, address: str, size: int, wait_timeout_us: int, round_robin: bool) -> None:
        self.address = address
        self.size = size
        self.wait_timeout_us = wait_timeout_us
        self.round_robin = round_robin
        self.backends: dict[int, str] = {}
        self.idle: list[int] = []
        self.waiters: OrderedDict[int, tuple[int, int]] = OrderedDict()
        self.opening = 0
        self.opened = 0
        self.timer_set = False

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if type(message) is m.Checkout:
            self.waiters[message.session] = (message.ticket, now_us + self.wait_timeout_us)
        elif type(message) is m.Checkin:
            if self.backends.get(message.backend) == "open":
                if message.reusable:
                    self.idle.append(message.backend)
                else:
                    self._close(message.backend, "not reusable", out)
        elif type(message) is m.Withdraw:
            self.waiters.pop(message.session, None)
        elif type(message) is m.BackendOpened:
            self.opening -= 1
            self.backends[message.backend] = "open"
            self.idle.append(message.backend)
        elif type(message) is m.OpenFailed:
            self.opening -= 1
            del self.backends[message.backend]
            if self.waiters:
                timed_out = message.timed_out
                self._fail(
                    "connect_timeout" if timed_out else "connect_failed", message.detail, out
                )
        elif type(message) is m.BackendBroke:
            self._close(message.backend, "broken", out)
        elif type(message) is m.BackendClosed:
            del self.backends[message.backend]
        elif type(message) is m.Tick:
            self.timer_set = False
            while self.waiters and next(iter(self.waiters.values()))[1] <= now_us:
                self._fail("wait_timeout", "", out)
        self._serve(out)

    def _fail(self, cause: m.FailureCause, detail: str, out: Outbox) -> None:
        session, (ticket, _) = self.waiters.popitem(last=False)
        out.append(m.CheckoutFailed(session, ticket, cause, detail))

    def _close(self, backend: int, reason: str, out: Outbox) -> None:
        if backend in self.idle:
            self.idle.remove(backend)
        self.backends[backend] = "closing"
        out.append(m.CloseBackend(HOST, self.address, backend, reason))

    def _serve(self, out: Outbox) -> None:
        while self.waiters and self.idle:
            session, (ticket, _) = self.waiters.popitem(last=False)
            backend = self.idle.pop(0 if self.round_robin else -1)
            out.append(m.Lease(session, self.address, backend, ticket))
        while len(self.waiters) > self.opening and len(self.backends) < self.size:
            self.opening += 1
            self.opened += 1
            self.backends[self.opened] = "opening"
            out.append(m.OpenBackend(HOST, self.address, self.opened))
        if self.waiters and not self.timer_set:
            self.timer_set = True
            out.append(m.SetTimer(HOST, self.address, next(iter(self.waiters.values()))[1]))
