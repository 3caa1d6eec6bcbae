"""What a pool remembers, and the few changes that all its parts make."""

from collections import deque
from typing import Final

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.latency import Latency
from pgbaton.actors.limits import FOREVER, PoolLimits
from pgbaton.actors.messages import RUNTIME, Outbox

# A backend's life. The first four come before it exists on the server.
ASKING: Final = 0  # For a permit, while holding a slot of the burst gate.
QUEUED: Final = 1  # At a full cap, with the slot given up.
READY: Final = 2  # With every permit, waiting for a slot again.
CONNECTING: Final = 3
IDLE: Final = 4
LEASED: Final = 5
PROBING: Final = 6
CLOSING: Final = 7

# Why a backend is being opened.
FOR_CLIENT: Final = 0
FOR_MINIMUM: Final = 1
FOR_REPLACEMENT: Final = 2

# A waiter's phases.
NO_ROOM: Final = 0  # Only a returned backend can serve it.
SPINNING: Final = 1
ANTICIPATING: Final = 2
DUE: Final = 3  # It justifies opening a backend.

# How closely a pool watches its queue. Unless AWAKE, growth is looked at on a timer only.
AWAKE: Final = 0
FLOWING: Final = 1  # Returns serve its waiters before any could justify a new backend.
STUCK: Final = 2  # It has asked for more, and a cap is full.

# What a pool can offer a coordinator.
NOTHING_IDLE: Final = 0
YOUNG_IDLE: Final = 1
OLD_IDLE: Final = 2


class Backend:
    def __init__(self, number: int, purpose: int, now_us: int) -> None:
        self.number = number
        self.purpose = purpose
        self.phase = ASKING
        self.since_us = now_us  # When it entered this phase; probes do not count.
        self.epoch = 0
        self.permits: dict[str, int] = {}  # By cap.
        self.reserve_of = ""  # The cap whose reserve it is on.
        self.awaited_cap = ""
        self.last_call_made = False
        self.overdue = False  # As told to the cap that it waits for.
        self.after_anticipation = False
        self.opened_us = 0
        self.checked_us = 0  # When it was last known to be alive.
        self.jitter_permille = 1000  # Applied to its lifetime and idle timeout.
        self.replace_at_us = FOREVER
        self.expires_at_us = FOREVER
        self.replaced = False
        self.successor = 0  # The number of the backend that replaces it.
        self.holder = 0
        self.leases = 0  # Counted only under a limit.
        self.overflows = False  # Its permit is beyond the pool_size that workers share.
        self.batch_entries: list[Waiter] | None = None  # All its holders, in order, during a batch.
        self.unfit = False  # By one of them.
        self.overload_round = 0  # Of the checkout that began the batch.

    def holders(self) -> list[int]:
        return (
            [entry.session for entry in self.batch_entries] if self.batch_entries else [self.holder]
        )


class Waiter:
    def __init__(self, session: int, ticket: int, since_us: int, batch_key: int = 0) -> None:
        self.fill(session, ticket, since_us, batch_key)

    def fill(self, session: int, ticket: int, since_us: int, batch_key: int) -> None:
        """Compiled, `__new__` and this cost a third of a call to the class."""
        self.session = session
        self.ticket = ticket
        self.since_us = since_us
        self.batch_key = batch_key
        self.phase = 0
        self.due_us = since_us
        self.spins_left = 0
        self.anticipated = False


class PoolState(Actor):
    def __init__(self, address: str, limits: PoolLimits, seed: int) -> None:
        self.address = address
        self.random_state = seed
        self.epoch = 0
        self.reconnected_us = 0  # When the epoch began.
        self.paused = False
        self.retired = False
        self.timer_us = FOREVER
        self.outdated_epoch = 0  # Backends of earlier epochs were retired on purpose.
        self.overflow = 0  # How far `size` is raised.
        self.queued_at_us = 0  # When a client was last seen waiting, if it can overflow.
        self.set_limits(limits)

        self.backends: dict[int, Backend] = {}  # In every phase; each takes a place in `size`.
        self.backends_made = 0
        self.opening: list[Backend] = []
        self.idle: list[Backend] = []  # Longest idle first.
        self.leased = 0
        self.open_batch = 0  # The backend that last began a batch under overload.
        self.probing = 0
        self.closing = 0
        self.replaced = 0  # Open backends whose successor may exceed `size`.
        self.has_connected = False
        self.connect_error = ""  # Of the latest attempt.
        self.login_error = ""  # Set during the pause of server_login_retry.
        self.retry_at_us = 0  # While the server is away, the gate is shut until then.

        self.waiters: deque[Waiter] = deque()
        self.admitted = 0  # How many, from the front, are past NO_ROOM.
        self.due = 0
        self.pace = AWAKE
        self.handed_off_us = FOREVER  # When a returned backend last went straight to a waiter.
        self.needed_at_us = 0  # When a waiter last was due.

        self.offered = NOTHING_IDLE
        self.offered_p95_us = 0
        self.claims: dict[str, m.Yield] = {}
        self.backlog_us = 0  # The recent average of its oldest client's wait times its backends.
        self.backlog_at_us = 0
        self.reported_wait_us = 0  # As the coordinator knows it.
        self.reported_at_us = 0
        self.cut_off = False  # Its worker's lease has lapsed, so what it closes is not replaced.

        self.holds = Latency()
        self.waits = Latency()
        self.p95_us = 0
        self.p99_us = 0
        self.measure_at_us = 0

        self.creates = 0
        self.gate_waits = 0
        self.anticipation_served = 0
        self.anticipation_timeouts = 0
        self.create_fallbacks = 0
        self.replenish_deferred = 0
        self.batches = 0
        self.batched = 0  # Leases in them.
        self.requeued = 0

    def set_limits(self, limits: PoolLimits) -> None:
        self.limits = limits
        # Copies of what every checkout reads.
        self.set_overflow(limits.overflow_size if limits.shared else self.overflow)
        self.wait_timeout_us = limits.wait_timeout_us
        self.patience_us = min(limits.wait_timeout_us, limits.overflow_delay_us or FOREVER)
        self.max_leases = limits.max_leases
        self.idle_check_us = limits.idle_check_us or FOREVER
        self.eviction_age_us = limits.eviction_age_us
        self.batch_size = limits.batch_size
        self.round_robin = limits.round_robin
        self.capped = bool(limits.caps)

    def set_overflow(self, wanted: int) -> None:
        self.overflow = min(wanted, self.limits.overflow_size)
        self.size = self.limits.size + self.overflow

    def draw(self, low: int, high: int) -> int:
        """Uniform in [low, high], from the pool's own seed."""
        self.random_state = (self.random_state * 6364136223846793005 + 1442695040888963407) % 2**64
        return low + (self.random_state >> 33) % (high - low + 1)

    def wake_at(self, at_us: int, out: Outbox) -> None:
        if at_us < self.timer_us:
            self.timer_us = at_us
            out.append(m.SetTimer(RUNTIME, self.address, at_us))

    def open_count(self) -> int:
        return self.leased + self.probing + len(self.idle)

    def room(self) -> int:
        return self.size - self.open_count() - self.closing

    def floor_under(self, cap: str) -> int:
        return next((share.floor for share in self.limits.caps if share.cap == cap), 0)

    def is_under_pressure(self) -> bool:
        return self.leased >= self.size

    def gate_is_open(self) -> bool:
        taken = sum(backend.phase in (ASKING, CONNECTING) for backend in self.opening)
        return not self.retry_at_us and taken < self.limits.parallel_creates

    def set_expiry(self, backend: Backend) -> None:
        lifetime_us = self.limits.lifetime_us * backend.jitter_permille // 1000
        backend.expires_at_us = backend.opened_us + lifetime_us if lifetime_us else FOREVER
        backend.replace_at_us = backend.expires_at_us - lifetime_us // 20

    def waiter_left(self, waiter: Waiter) -> None:
        if waiter.phase != NO_ROOM:
            self.admitted -= 1
            self.due -= waiter.phase == DUE

    def refuse_oldest(
        self, cause: m.FailureCause, detail: str, out: Outbox, sqlstate: str = ""
    ) -> None:
        waiter = self.waiters.popleft()
        self.waiter_left(waiter)
        out.append(m.CheckoutFailed(waiter.session, waiter.ticket, cause, detail, sqlstate))

    def close(self, backend: Backend, reason: str, out: Outbox, recipient: str = "") -> None:
        """With an `recipient`, the backend leaves for another worker if it can."""
        if backend.phase == CLOSING:
            return
        self._leave_phase(backend)
        backend.phase = CLOSING
        self.closing += 1
        if recipient:
            out.append(m.SendBackend(RUNTIME, self.address, backend.number, recipient))
        else:
            out.append(m.CloseBackend(RUNTIME, self.address, backend.number, reason))

    def forget(self, backend: Backend, out: Outbox) -> None:
        """The one way out for a backend, and for its permits."""
        self._leave_phase(backend)
        self.replaced -= backend.replaced
        del self.backends[backend.number]
        if backend.purpose == FOR_REPLACEMENT and backend.phase <= CONNECTING:
            self._cancel_replacement(backend)
        if backend.awaited_cap:
            out.append(m.WithdrawRequest(backend.awaited_cap, self.address, backend.number))
        for cap, permit in backend.permits.items():
            out.append(m.PermitDropped(cap, permit))

    def _cancel_replacement(self, successor: Backend) -> None:
        """The old backend lives on like any other, but does not ask again at every checkout."""
        for backend in self.backends.values():
            if backend.successor == successor.number:
                backend.replaced = False
                self.replaced -= 1

    def _leave_phase(self, backend: Backend) -> None:
        if backend.phase <= CONNECTING:
            self.opening.remove(backend)
        elif backend.phase == IDLE:
            self.idle.remove(backend)
        elif backend.phase == LEASED:
            self.leased -= 1
        elif backend.phase == PROBING:
            self.probing -= 1
        else:
            self.closing -= 1
