"""Everything actors and their runtime say to each other.

A message to `RUNTIME` is an effect: the runtime carries it out. Times are microseconds on the
runtime's monotonic clock. A `tag` is the name that traces have for a message.
"""

from typing import Final, Literal

from msgspec import Struct

from pgbaton.actors.limits import CapLimits, PoolLimits, RetainLimits
from pgbaton.protocol.causes import Cause

# Sessions go by their client's number, and the other actors by name.
Address = int | str
RUNTIME: Final = 0

FailureCause = Literal[
    "wait_timeout",
    "connect_timeout",
    "connect_failed",
    "exhausted",
    "cancelled",
    "login_refused",  # By the server, whose SQLSTATE and text come with it.
    "login_failing",  # A moment ago; see server_login_retry.
]


class Message(Struct, frozen=True, tag=True, array_like=True, omit_defaults=True, gc=False):
    to: Address


Outbox = list[Message]


# Runtime to session.


class BackendWanted(Message, frozen=True):
    """The client has a request ready."""

    batch_key: int = 0  # If not 0, it may run in one batch with others of the same number.
    # If not 0, it may join a batch of the same number although backends are idle.
    overload_round: int = 0


class LeaseEnded(Message, frozen=True):
    """The backend owes nothing and holds nothing of the client's, or is not `reusable`."""

    reusable: bool


class LeaseDeclined(Message, frozen=True):
    """The request did not run in its batch or on its backend, and needs another to itself."""

    reusable: bool


class PinsChanged(Message, frozen=True):
    """Why the session keeps its backend between transactions; empty when it no longer does."""

    reasons: tuple[str, ...]
    exceeds: str = ""  # What to tell a client whose new pin is over a limit.


class CancelRequested(Message, frozen=True):
    pass


class UsePool(Message, frozen=True):
    """Its transactions from the next one on go to this pool of its route."""

    pool: str


class ClocksRead(Message, frozen=True):
    """The timeouts that are running: the key of each, since when, and its limit."""

    clocks: tuple[tuple[Cause, int, int], ...]


class Dismiss(Message, frozen=True):
    """End the session between two transactions."""

    reason: str


class BoundaryReached(Message, frozen=True):
    """Answers `AwaitBoundary`. Nothing more of the client's is sent."""


class ClientLeft(Message, frozen=True):
    reason: str = ""
    closed_by_us: bool = False


# Session to runtime.


class Attach(Message, frozen=True):
    session: int
    backend: int
    pool: str = ""  # Empty only in traces of the first release, here and below.


class JoinBatch(Message, frozen=True, tag="Board"):
    """Send its request behind those of the others who hold this backend."""

    session: int
    backend: int
    pool: str = ""


class RefuseRequest(Message, frozen=True):
    session: int
    cause: FailureCause
    detail: str
    sqlstate: str = ""
    pool: str = ""


class AwaitBoundary(Message, frozen=True):
    """Say when the client is next outside a transaction."""

    session: int


class Disconnect(Message, frozen=True):
    """End the session with a FATAL error. `ClientLeft` follows, with this `reason`."""

    session: int
    sqlstate: str
    text: str
    reason: str
    cause: Cause | None = None  # For a dialect that has its own text.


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
    batch_key: int = 0
    overload_round: int = 0


class Withdraw(Message, frozen=True):
    session: int


class Lease(Message, frozen=True):
    pool: str
    backend: int
    ticket: int
    shared: bool = False  # With the others of a batch.


class CheckoutFailed(Message, frozen=True):
    ticket: int
    cause: FailureCause
    detail: str
    sqlstate: str = ""


class Checkin(Message, frozen=True):
    backend: int
    reusable: bool
    batch_session: Address = 0  # Who gives it back, if the lease was shared.


class Requeue(Message, frozen=True):
    """Asks again, keeping the age of the first request. Its `Checkin` follows."""

    backend: int
    session: int
    ticket: int


def unused(lease: Lease) -> Checkin:
    """The answer to a lease that nobody wants any more."""
    return Checkin(lease.pool, lease.backend, True, lease.to if lease.shared else 0)


# Between pool and runtime. A pool numbers its own backends.


class OpenBackend(Message, frozen=True):
    pool: str
    backend: int
    overflow: bool = False


class BackendOpened(Message, frozen=True):
    backend: int


class OpenFailed(Message, frozen=True):
    backend: int
    timed_out: bool
    detail: str
    retry_after_us: int = 0  # Zero if trying again cannot help.
    sqlstate: str = ""  # If the server refused the login.
    reason: str = ""  # `detail` without the server's address.
    attempted: bool = True


class ProbeBackend(Message, frozen=True):
    """Answered by `BackendProbed` or `BackendBroke`."""

    pool: str
    backend: int


class BackendProbed(Message, frozen=True):
    backend: int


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


# Operating a pool.


class ConfigurePool(Message, frozen=True):
    limits: PoolLimits


class SetPaused(Message, frozen=True):
    paused: bool


class Reconnect(Message, frozen=True):
    """Close every present backend: idle ones now, the others as they come back."""

    spared: tuple[int, ...] = ()  # Backends to keep, unless they are outdated already.


class RetirePool(Message, frozen=True):
    """Keep nothing idle any more; the clients that remain are still served."""


# Housekeeping, between the janitor and the pools.


class ConfigureJanitor(Message, frozen=True, tag="ConfigureRetainer"):
    limits: RetainLimits


class PoolsChanged(Message, frozen=True):
    """For the janitor."""

    added: tuple[str, ...]
    removed: tuple[str, ...]


class Retain(Message, frozen=True):
    janitor: str


class BackendExpired(Message, frozen=True):
    pool: str
    backend: int
    age_us: int


class CloseExpired(Message, frozen=True):
    backend: int


class CloseIdle(Message, frozen=True):
    """Makes room for the other generation of an upgrade, or empties a paused pool."""

    backend: int
    reason: str = "the upgrade needs its place"


# Between a pool and the coordinator of a cap. A request bears the number of the backend it is for.


class ConfigureCap(Message, frozen=True):
    limits: CapLimits
    released: bool = False  # To the cap server: the sender has no pool under it any more.


class PermitRequest(Message, frozen=True):
    pool: str
    backend: int
    floor: int
    p99_us: int
    queued_clients: int
    patience_us: int  # How long to wait before asking busy pools to yield.
    headroom: int  # If not 0, never wait, and succeed only when this many permits are free.
    waited_us: int = 0  # By the oldest client, if other workers share the pool.


class PermitGranted(Message, frozen=True):
    cap: str
    backend: int
    permit: int
    reserve: bool


class PermitQueued(Message, frozen=True):
    """The cap is full. The request stands until it is granted or withdrawn."""

    cap: str
    backend: int


class PermitRefused(Message, frozen=True):
    backend: int


class WithdrawRequest(Message, frozen=True):
    pool: str
    backend: int


class LastCall(Message, frozen=True):
    """A client has waited `reserve_pool_timeout`: try the reserve once more, or say no."""

    pool: str
    backend: int
    queued_clients: int
    # It can wait on, but long enough for a pool's overflow to open or a young backend to be taken.
    overdue: bool = False


class Exhausted(Message, frozen=True):
    cap: str
    backend: int
    detail: str


class ClientsRefused(Message, frozen=True):
    count: int


class PermitDropped(Message, frozen=True):
    permit: int


class PoolGone(Message, frozen=True):
    """The pool failed, and every backend it had is closed."""

    pool: str


class Offer(Message, frozen=True):
    """What a pool could give up at once: nothing, a young idle backend or an old one."""

    pool: str
    level: int
    p95_us: int
    floor: int
    keeps_young: bool = False


class Evict(Message, frozen=True):
    """Close an idle backend offered at `level` or above, if more than `keep` are open."""

    cap: str
    claim: int
    keep: int
    level: int
    recipient: str = ""  # A pool of another worker that can use the backend as it is.


class Yield(Message, frozen=True):
    """Close the next backend to come back at `min_age_us` or older, if more than `keep` are open.

    Replaces this cap's earlier claim; claim 0 only withdraws it.
    """

    cap: str
    claim: int
    keep: int
    min_age_us: int
    recipient: str = ""
    # Own clients that came before this go first. Sent as a time before now, kept as a clock time.
    serve_until_us: int | None = None


class Evicted(Message, frozen=True):
    pool: str
    claim: int
    permit: int
    recipient: str = ""


class EvictDeclined(Message, frozen=True):
    pool: str
    claim: int
    level: int


class PromotePermit(Message, frozen=True, tag="UpgradeRequest"):
    backend: int
    permit: int


class PromoteAnswer(Message, frozen=True, tag="UpgradeAnswer"):
    backend: int
    upgraded: bool


# Between the processes that share a cap.


class StartOver(Message, frozen=True):
    """The pool's requests, offers and the claims on it are void; its backends' permits stand."""


class Surrender(Message, frozen=True):
    """The worker's lease has lapsed: close these backends, and hold on to the others."""

    backends: tuple[int, ...] = ()


class PermitsRenewed(Message, frozen=True, tag="LeaseRenewed"):
    pass


class Pressure(Message, frozen=True):
    """How long the oldest client of a pool with a standing request has waited."""

    pool: str = ""
    waited_us: int = 0


class PermitHeld(Message, frozen=True):
    pool: str
    permit: int
    floor: int
    reserve: bool


class Restate(Message, frozen=True):
    """Of what the coordinator has recorded about `pools`, only `held` is true."""

    pools: tuple[str, ...]
    held: tuple[PermitHeld, ...]
    placeholder: str = ""  # Who keeps their other permits for now; if nobody, those are free.


class ReserveHeld(Message, frozen=True):
    slot: int


class SendBackend(Message, frozen=True):
    """Answered by `BackendLeft`, or by `BackendClosed` if it cannot travel."""

    pool: str
    backend: int
    recipient: str


class BackendLeft(Message, frozen=True):
    """The recipient's worker has the socket, under the name `transfer`."""

    backend: int
    recipient: str
    transfer: str


class BackendSent(Message, frozen=True):
    recipient: str
    transfer: str
    permits: tuple[tuple[str, int], ...]
    reserve_of: str
    age_us: int
    leases: int = 0


class PermitMoved(Message, frozen=True):
    permit: int
    pool: str


class BackendGiven(Message, frozen=True):
    transfer: str
    permits: tuple[tuple[str, int], ...]
    reserve_of: str
    age_us: int
    leases: int = 0


class UnpackBackend(Message, frozen=True):
    pool: str
    backend: int
    transfer: str


# Between a database's coordinator and its reserve arbiter.


class ReserveRequest(Message, frozen=True):
    pool: str
    backend: int
    starving: bool
    queued_clients: int


class Arbitrate(Message, frozen=True):
    """The arbiter's note to itself: it comes after the requests already in the mailbox."""


class ReserveGranted(Message, frozen=True):
    pool: str
    backend: int
    slot: int


class ReserveDenied(Message, frozen=True):
    pool: str
    backend: int


class ReserveReturned(Message, frozen=True):
    slot: int


# Any actor and its runtime.


class SetTimer(Message, frozen=True):
    actor: Address
    at_us: int


class Tick(Message, frozen=True):
    pass
