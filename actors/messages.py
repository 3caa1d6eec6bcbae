"""Everything actors and their host say to each other.

A message to `HOST` is an effect: the host carries it out. Times are microseconds on the host's
monotonic clock.
"""

from typing import Final, Literal, Protocol

from msgspec import Struct

# Sessions go by their client's number, and the other actors by name.
Address = int | str
HOST: Final = 0

FailureCause = Literal["wait_timeout", "connect_timeout", "connect_failed", "cancelled"]


class Message(Struct, frozen=True, tag=True, array_like=True, gc=False):
    to: Address


Outbox = list[Message]


class Actor(Protocol):
    def handle(self, message: Message, now_us: int, out: Outbox) -> None: ...


# Host to session.


class BackendWanted(Message, frozen=True):
    """The client has a request ready."""


class LeaseEnded(Message, frozen=True):
    """The backend owes nothing and holds nothing of the client's, or is not `reusable`."""

    reusable: bool


class CancelRequested(Message, frozen=True):
    pass


class ClientLeft(Message, frozen=True):
    pass


# Session to host.


class Attach(Message, frozen=True):
    session: int
    backend: int


class RefuseRequest(Message, frozen=True):
    session: int
    cause: FailureCause
    detail: str


class CancelQuery(Message, frozen=True):
    session: int


class Reclaim(Message, frozen=True):
    """Stop what a departed client left running, clean its backend, then send `LeaseEnded`."""

    session: int


class EndSession(Message, frozen=True):
    session: int


# Between session and pool. The ticket tells a late answer from the answer to a newer request.


class Checkout(Message, frozen=True):
    session: int
    ticket: int


class Withdraw(Message, frozen=True):
    session: int


class Lease(Message, frozen=True):
    pool: str
    backend: int
    ticket: int


class CheckoutFailed(Message, frozen=True):
    ticket: int
    cause: FailureCause
    detail: str


class Checkin(Message, frozen=True):
    backend: int
    reusable: bool


# Between pool and host. A pool numbers its own backends.


class OpenBackend(Message, frozen=True):
    pool: str
    backend: int


class BackendOpened(Message, frozen=True):
    backend: int


class OpenFailed(Message, frozen=True):
    backend: int
    timed_out: bool
    detail: str


class BackendBroke(Message, frozen=True):
    """The server ended this backend or spoke out of turn. `BackendClosed` follows."""

    backend: int


class CloseBackend(Message, frozen=True):
    pool: str
    backend: int
    reason: str


class BackendClosed(Message, frozen=True):
    """The server side is gone. Sent once for each backend that was opened."""

    backend: int


# Any actor and its host.


class SetTimer(Message, frozen=True):
    actor: Address
    at_us: int


class Tick(Message, frozen=True):
    pass
