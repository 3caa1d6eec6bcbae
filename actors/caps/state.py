"""A coordinator's record of who holds its permits and who waits for one."""

from typing import Final

from msgspec import Struct

from pgbaton.actors.actor import Actor
from pgbaton.actors.limits import FOREVER, CapLimits, group_of
from pgbaton.actors.messages import RUNTIME, Outbox, SetTimer

MAIN: Final = 0
# How much later a slow pool's request counts as having come, at most. Waiting makes up for it.
_P99_PENALTY: Final = 20
_LONGEST_PENALTY_US: Final = 1_000_000

RequestKey = tuple[str, int]  # (pool, backend)
# Of a yield: (keep, minimum age, recipient, when the last client came that the donor may serve
# first).
YieldConditions = tuple[int, int, str, int | None]
# The claimant when the cap has shrunk: what is freed goes to nobody.
SHRINKING: Final[RequestKey] = ("", 0)


class CapMember(Struct):
    """A pool that holds a permit or waits for one."""

    floor: int = 0
    permits: int = 0
    requests: int = 0
    leaving: int = 0  # Permits it has promised away.
    coming: int = 0  # Permits promised to it.
    offer: int = 0
    p95_us: int = 0
    waited_us: int = 0  # By its oldest client, when it last said.
    reported_us: int = 0
    gained_us: int = 0  # When it last got a permit from another worker.
    keeps_young: bool = False  # Its min_connection_lifetime is a rule, not a preference.

    @property
    def share(self) -> int:
        return self.permits - self.leaving + self.coming


class Permit(Struct):
    pool: str
    slot: int  # MAIN, or the arbiter's number for a slot of the reserve.
    promised_to: RequestKey | None = None


class WaitingRequest(Struct):
    pool: str
    backend: int
    since_us: int
    p99_us: int
    queued_clients: int
    patience_us: int
    at_arbiter: bool = False
    last_call: bool = False
    promised: bool = False  # A backend is being closed for it, or has been asked for.
    overdue: bool = False  # It may use a delayed reserve, or take a young backend.
    too_young: bool = False  # At its last call, a donor had only backends that it keeps.

    @property
    def key(self) -> RequestKey:
        return self.pool, self.backend


class CoordinatorState(Actor):
    def __init__(self, address: str, limits: CapLimits) -> None:
        self.address = address
        self.limits = limits
        self.members: dict[str, CapMember] = {}
        self.permits: dict[int, Permit] = {}
        self.permits_made = 0
        self.reserve_used = 0
        self.shared_overflow_size = 0  # How much of a delayed reserve is open.
        self.pressed_us = 0  # When a cap with one last knew of a waiting client.
        self.shares: dict[str, int] = {}  # By group; emptied by whatever changes a share.
        self.requests: dict[RequestKey, WaitingRequest] = {}

        self.claims_made = 0
        self.claims_due_us = 0  # With a long queue, no new ones are made before this.
        self.evicting: dict[int, tuple[str, RequestKey]] = {}  # Claim: (donor, claimant).
        self.yield_claims: dict[str, int] = {}  # The latest sent to each donor.
        self.yield_for: RequestKey = SHRINKING
        self.yield_conditions: dict[str, YieldConditions] = {}  # By donor.
        self.moves_asked_us: dict[str, int] = {}  # By group: since when a yield has stood.
        self.timer_us = FOREVER

        self.evictions = 0
        self.reserve_acquisitions = 0
        self.exhaustions = 0

    @property
    def main_free(self) -> int:
        """Negative while a cap that has shrunk drains."""
        return self.limits.size + self.shared_overflow_size - len(self.permits) + self.reserve_used

    @property
    def reserve_free(self) -> int:
        """Permits above a cap that has shrunk take the reserve's place."""
        if self.limits.reserve_delay_us:
            return 0
        return self.limits.reserve_size - self.reserve_used + min(self.main_free, 0)

    def is_starving(self, request: WaitingRequest) -> bool:
        floor = self.members[request.pool].floor
        return floor > 0 and self.share_of(request.pool) - request.promised < floor

    def share_of(self, pool: str) -> int:
        """Of its user and database, over all workers."""
        if not self.shares:
            for address, member in self.members.items():
                group = group_of(address)
                self.shares[group] = self.shares.get(group, 0) + member.share
        return self.shares.get(group_of(pool), 0)

    def turn(self, request: WaitingRequest) -> tuple[bool, int]:
        """Lowest first: starving pools, then the lower p99, with ageing."""
        handicap_us = min(request.p99_us * _P99_PENALTY, _LONGEST_PENALTY_US)
        if self.limits.kind in ("pool", "gate"):
            handicap_us = 0  # One user's workers differ in p99 only by chance.
        return not self.is_starving(request), request.since_us + handicap_us

    def set_promised(self, key: RequestKey, promised: bool) -> None:
        request = self.requests.get(key)
        if request is not None and request.promised != promised:
            request.promised = promised
            self.shares = {}
            self.members[request.pool].coming += 1 if promised else -1

    def wake_at(self, at_us: int, out: Outbox) -> None:
        if at_us < self.timer_us:
            self.timer_us = at_us
            out.append(SetTimer(RUNTIME, self.address, at_us))

    def remove_request(self, key: RequestKey) -> None:
        self.set_promised(key, False)
        if self.requests.pop(key, None) is not None:
            self.members[key[0]].requests -= 1

    def forget_if_absent(self, pool: str) -> None:
        member = self.members.get(pool)
        if member is not None and not member.permits and not member.requests:
            del self.members[pool]
