"""Logs what actors decide, since they cannot. None of it runs for an ordinary transaction."""

import logging

from pgbaton.actors import messages as m
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.messages import Message, Outbox

log = logging.getLogger("pgbaton.coordinator")
pool_log = logging.getLogger("pgbaton.pool")

_CAP_EVENTS: dict[type[Message], str] = {
    m.PermitRequest: "permit requested",
    m.PermitGranted: "permit granted",
    m.PermitQueued: "cap is full, request queued",
    m.PermitRefused: "no headroom for a spare backend",
    m.PermitDropped: "permit returned",
    m.WithdrawRequest: "request withdrawn",
    m.Evict: "eviction requested",
    m.Yield: "claim on the next backend to come back",
    m.Evicted: "backend evicted",
    m.EvictDeclined: "eviction declined",
    m.ReserveGranted: "reserve granted",
    m.ReserveDenied: "reserve denied",
    m.ReserveReturned: "reserve returned",
    m.PromoteAnswer: "move from the reserve to a main permit",
    m.Exhausted: "cap exhausted",
}
_POOL_EVENTS: dict[type[Message], str] = {
    m.OpenBackend: "opening a backend",
    m.ProbeBackend: "probing an idle backend",
    m.CloseBackend: "giving up a backend",
}


class LoggingCoordinator(Coordinator):
    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        said_before = len(out)
        super().handle(message, now_us, out)
        if log.isEnabledFor(logging.DEBUG):
            for each in (message, *out[said_before:]):
                if event := _CAP_EVENTS.get(type(each)):
                    self._log(event, each)

    def _log(self, event: str, message: Message) -> None:
        log.debug(
            "%s%s: %s (%s %s: free=%d reserve_used=%d queued=%d)",
            _prefix(message),
            event,
            _details(message),
            self.limits.kind,
            self.limits.name,
            self.main_free,
            self.reserve_used,
            len(self.requests),
        )


def log_effect(effect: Message) -> None:
    if pool_log.isEnabledFor(logging.DEBUG) and (event := _POOL_EVENTS.get(type(effect))):
        pool_log.debug("%s%s: %s", _prefix(effect), event, _details(effect))


def _prefix(message: Message) -> str:
    address = str(getattr(message, "pool", message.to))
    return f"[{address.split('/', 2)[-1]}] " if address.startswith("pool/") else ""


def _details(message: Message) -> str:
    names = (name for name in message.__struct_fields__ if name not in ("to", "pool", "cap"))
    return " ".join(f"{name}={getattr(message, name)!r}" for name in names)
