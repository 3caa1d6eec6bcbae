"""The timeouts that end a session, and what its client and a trace are told of each."""

from collections.abc import Iterable
from typing import Final, NamedTuple

from pgbaton.actors.durations import spelt
from pgbaton.protocol.causes import Cause

QUERY: Final = "query_timeout"
IDLE_TRANSACTION: Final = "idle_transaction_timeout"
TRANSACTION: Final = "transaction_timeout"
IDLE: Final = "client_idle_timeout"

# The config key, when its clock began, and its limit.
Clock = tuple[Cause, int, int]


class _Texts(NamedTuple):
    sqlstate: str
    subject: str  # PostgreSQL's name for the timeout.
    state: str


_TEXTS: dict[Cause, _Texts] = {
    QUERY: _Texts("57014", "statement", "running one query"),
    IDLE_TRANSACTION: _Texts("25P03", "idle-in-transaction", "idle in transaction"),
    TRANSACTION: _Texts("25P04", "transaction", "in one transaction"),
    IDLE: _Texts("57P05", "idle-session", "idle"),
}


class Expiry(NamedTuple):
    sqlstate: str
    text: str
    reason: str
    key: Cause


def first_expired(clocks: Iterable[Clock], now_us: int) -> Expiry | None:
    """A limit of 0 is none."""
    expired = [clock for clock in clocks if 0 < clock[2] <= now_us - clock[1]]
    if not expired:
        return None
    key, since_us, _ = min(expired, key=lambda clock: clock[1] + clock[2])
    sqlstate, subject, state = _TEXTS[key]
    text = f"terminating connection due to {subject} timeout ({key})"
    return Expiry(sqlstate, text, f"{state} for {spelt(now_us - since_us)}", key)
