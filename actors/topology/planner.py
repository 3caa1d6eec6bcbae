"""Works out from the settings which pools and caps there are, and the limits of each."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors.limits import CapLimits, CapShare, PoolLimits, group_name
from pgbaton.actors.topology.resolved import PoolSettings, resolve
from pgbaton.actors.topology.revision import (
    Revision,
    Scope,
    effective_minimum,
    first_revision,
    scopes_of,
    server_name,
)
from pgbaton.actors.topology.routing import WILDCARD, entry_of, is_automatic, template_for
from pgbaton.actors.topology.routing import PoolKey as PoolKey
from pgbaton.actors.topology.settings import Settings, User

# One of its entry's `users`, the pool of its forced role, or one that a login has started.
PoolKind = Literal["listed", "forced", "dynamic"]


class Topology(Struct, frozen=True):
    pools: dict[PoolKey, PoolLimits]
    caps: dict[str, CapLimits]  # By the address of the coordinator.


class WorkerId(Struct, frozen=True):
    """A worker's place among those that share the caps."""

    holder: str  # Unique in the cluster, without a slash.
    index: int
    count: int  # On its host.


class PoolPlan(Struct, frozen=True, gc=False):
    settings: PoolSettings
    kind: PoolKind
    minimum: int
    version: int  # Of the revision that it was made from. It may be right for later ones too.


def cap_address(cap: CapLimits) -> str:
    return f"cap/{cap.kind}/{cap.name}"


def _cap_size(revision: Revision, scope: Scope) -> int:
    kind, name = scope
    if kind == "user":
        return revision.user_cap("max_user_connections", name)
    return revision.server_cap(name)


def _floor(revision: Revision, scope: Scope, size: int, minimum: int) -> int:
    """Minimums that a cap cannot all honour shrink in proportion, or some would wait for ever."""
    wanted = sum(each * count for each, count in revision.minimums(scope).items())
    return minimum * size // max(size, wanted)


class Planner:
    """Plans one pool at a time, at a cost that does not depend on how many there are."""

    def __init__(self, settings: Settings | None = None, worker_id: WorkerId | None = None) -> None:
        self.revision = Revision()
        self.topology = Topology({}, {})
        self.plans: dict[PoolKey, PoolPlan] = {}
        self.dynamic: dict[PoolKey, int] = {}  # Numbered as they were started.
        self.resting: set[PoolKey] = set()  # Those of them that keep no minimum for now.
        self.floors: dict[str, dict[PoolKey, int]] = {}  # Under each cap, less the zeros.
        self.changed_caps: dict[str, None] = {}  # For the caller to empty.
        self.unused_caps: dict[str, None] = {}  # Still in the topology.
        self._worker_id = worker_id
        self._starts = itertools.count()
        self._members: dict[Scope, dict[PoolKey, None]] = {}
        self._uses: Counter[str] = Counter()  # Of each cap, by pools and by `_templates`.
        self._templates: dict[str, list[str]] = {}  # The caps of entries that can start pools.
        self._promised: Counter[str] = Counter()  # The sum of the floors under each cap.
        self._late_minimums: dict[PoolKey, None] = {}  # The dynamic pools that want a floor.
        if settings is not None:
            for key in filter(None, self.follow(first_revision(settings))):
                self.refresh(key)

    @property
    def settings(self) -> Settings:
        return self.revision.settings

    def follow(self, revision: Revision, everything: bool = False) -> Iterator[PoolKey | None]:
        """Puts the next revision in force at once. The caller must `refresh` each key as it comes.

        A None stands for other work, after which the caller may pause.
        """
        before, self.revision = self.revision, revision
        assert revision.version == before.version + 1
        return self._outdated(before, everything or revision.has_new_general)

    def _outdated(self, before: Revision, everything: bool) -> Iterator[PoolKey | None]:
        contested: set[str] = set()  # The caps whose unpromised part may differ.
        for key in self._concerned(before, everything, contested):
            contested.update(self._caps_with_minimum(key))
            yield None if key is None or self.is_current(key) else key
            contested.update(self._caps_with_minimum(key))
        # Dynamic pools share what the configured ones leave, the oldest first.
        again = []
        for key in list(self._late_minimums) if contested else ():
            if not contested.isdisjoint(self._caps_with_minimum(key)):
                self._withdraw_floors(key)
                again.append(key)
            yield None
        yield from sorted(
            (key for key in again if key in self.dynamic), key=self.dynamic.__getitem__
        )

    def _caps_with_minimum(self, key: PoolKey | None) -> list[str]:
        if key is None or key not in self.plans or not self.plans[key].minimum:
            return []
        return [share.cap for share in self.topology.pools[key].caps]

    def _concerned(
        self, before: Revision, everything: bool, contested: set[str]
    ) -> Iterator[PoolKey | None]:
        revision = self.revision
        for name, users in revision.entries.items():
            self._plan_template(name)
            yield from self._pools_in(("database", name))
            yield from ((name, user) for user in users)
            entry = self.settings.pools.get(name)
            yield (name, entry.server_username) if entry and entry.server_username else None
        for name in revision.roles:
            yield from self._pools_in(("user", name))
            yield None
        if WILDCARD in revision.entries:
            yield from list(self.dynamic)
        if everything:
            yield from list(self.plans)
        has_other_caps = everything
        for scope in revision.scopes:
            old_size, size = _cap_size(before, scope), _cap_size(revision, scope)
            if bool(old_size) != bool(size):
                has_other_caps |= scope[0] == "server"
                yield from self._pools_in(scope)
            elif size:
                yield from self._resize(before, scope, old_size, size, contested)
            yield None
        for name in list(self._templates) if has_other_caps else ():
            self._plan_template(name)
            yield None

    def _resize(
        self, before: Revision, scope: Scope, old_size: int, size: int, contested: set[str]
    ) -> Iterator[PoolKey | None]:
        """Yields the pools whose floor under that cap moves."""
        cap = CapLimits(kind="user" if scope[0] == "user" else "server", name=scope[1], size=size)
        if size != old_size and cap_address(cap) in self.topology.caps:
            self._set_cap(cap)
            contested.add(cap_address(cap))
        moved = {
            minimum
            for minimum in self.revision.minimums(scope)
            if _floor(before, scope, old_size, minimum)
            != _floor(self.revision, scope, size, minimum)
        }
        for key in self._pools_in(scope) if moved else ():
            yield key if key in self.plans and self.plans[key].minimum in moved else None

    def _pools_in(self, scope: Scope) -> list[PoolKey]:
        return list(self._members.get(scope, ()))

    def has_pools(self, database: str) -> bool:
        return ("database", database) in self._members

    def is_current(self, key: PoolKey) -> bool:
        return key in self.plans and self.plans[key].version == self.revision.version

    def is_used(self, cap: str) -> bool:
        return cap in self._uses

    def refresh(self, key: PoolKey) -> None:
        """Adds, changes or removes that pool, as the revision in force has it."""
        if wanted := self._wanted(key):
            self._enter(key[0], *wanted)
        elif key in self.plans:
            self.remove(key)

    def _wanted(self, key: PoolKey) -> tuple[User, PoolKind] | None:
        (name, username), revision, plan = key, self.revision, self.plans.get(key)
        if name in revision.entries:
            if listed := revision.entries[name].get(username):
                return listed, "listed"
        elif plan and plan.kind == "listed":
            return plan.settings.user, "listed"
        if (user := template_for(self.settings, key)) is None:
            return None
        entry = entry_of(self.settings, name)
        is_forced = entry.server_username is not None and entry.default_pool_size is not None
        if is_forced and not is_automatic(self.settings, name):
            return user, "forced"
        is_revoked = username in revision.revoked and user.server_username is None
        if plan and plan.kind == "dynamic" and (self.is_current(key) or not is_revoked):
            return user, "dynamic"
        return None

    def add(self, name: str, user: User) -> PoolLimits:
        """Its minimum comes out of what is not yet promised, less one permit for latecomers."""
        return self._enter(name, user, "dynamic")

    def remove(self, key: PoolKey) -> None:
        self._leave(key)
        del self.plans[key], self.topology.pools[key]
        self.dynamic.pop(key, None)
        self._late_minimums.pop(key, None)
        self.resting.discard(key)

    def newcomers_floor(self, name: str, address: str) -> int:
        """Under a cap, of the next user for whom that database starts a pool."""
        user, cap = template_for(self.settings, (name, "")), self.topology.caps[address]
        if user is None or cap.kind == "user":
            return 0
        return min(effective_minimum(entry_of(self.settings, name), user), self._unpromised(cap))

    def forget_cap(self, address: str) -> None:
        """One that is unused."""
        self.topology.caps.pop(address, None)
        self.unused_caps.pop(address, None)
        self._promised.pop(address, None)
        self.floors.pop(address, None)

    def _unpromised(self, cap: CapLimits) -> int:
        return max(0, cap.size - 1 - self._promised[cap_address(cap)])

    def _set_cap(self, cap: CapLimits) -> str:
        address = cap_address(cap)
        if self.topology.caps.get(address) != cap:
            self.topology.caps[address] = cap
            self.changed_caps[address] = None
        return address

    def _use(self, cap: CapLimits) -> str:
        address = self._set_cap(cap)
        self._uses[address] += 1
        self.unused_caps.pop(address, None)
        return address

    def _release(self, address: str) -> None:
        self._uses[address] -= 1
        if not self._uses[address]:
            del self._uses[address]
            self.unused_caps[address] = None

    def _plan_template(self, name: str) -> None:
        for address in self._templates.pop(name, ()):
            self._release(address)
        entry = None if is_automatic(self.settings, name) else self.settings.pools.get(name)
        if entry and (entry.auth_query is not None or entry.default_pool_size is not None):
            self._templates[name] = [self._use(cap) for cap in self._shared_caps(name)]

    def _withdraw_floors(self, key: PoolKey) -> None:
        for share in self.topology.pools[key].caps:
            if floor := self.floors.get(share.cap, {}).pop(key, 0):
                self._promised[share.cap] -= floor

    def _leave(self, key: PoolKey) -> None:
        self._withdraw_floors(key)
        for share in self.topology.pools[key].caps:
            self._release(share.cap)
        for scope in scopes_of(key[0], self.plans[key].settings.database, key[1]):
            del self._members[scope][key]
            if not self._members[scope]:
                del self._members[scope]

    def _enter(self, name: str, user: User, kind: PoolKind) -> PoolLimits:
        key, entry = (name, user.username), entry_of(self.settings, name)
        if key in self.plans:
            self._leave(key)
        if kind == "dynamic":
            self.dynamic.setdefault(key, next(self._starts))
        else:
            self.dynamic.pop(key, None)
            self.resting.discard(key)
        kept = replace(user, min_pool_size=0) if key in self.resting else user
        minimum = effective_minimum(entry, kept)
        if kind == "dynamic" and minimum:
            self._late_minimums[key] = None
        else:
            self._late_minimums.pop(key, None)
        shares = tuple(self._share(cap, key, kind, minimum) for cap in self._chain(name, user))
        settings = resolve(self.settings.general, name, entry, user)
        limits = replace(pool_limits(settings, shares), min_size=kept.min_pool_size)
        if self._worker_id is not None:
            limits = self._among_workers(limits, self._worker_id)
        for scope in scopes_of(name, entry, user.username):
            self._members.setdefault(scope, {})[key] = None
        self.plans[key] = PoolPlan(settings, kind, minimum, self.revision.version)
        self.topology.pools[key] = limits
        return limits

    def _share(self, cap: CapLimits, key: PoolKey, kind: PoolKind, minimum: int) -> CapShare:
        address = self._use(cap)
        if kind == "dynamic":
            floor = min(minimum, self._unpromised(cap))
        else:
            floor = _floor(self.revision, (cap.kind, cap.name), cap.size, minimum)
        if floor:
            self._promised[address] += floor
            self.floors.setdefault(address, {})[key] = floor
        return CapShare(address, floor)

    def _among_workers(self, limits: PoolLimits, worker_id: WorkerId) -> PoolLimits:
        """Any worker may hold the whole pool, so its size and its gate become caps."""
        name = group_name(limits)
        size = CapLimits(
            kind="pool",
            name=name,
            size=limits.size,
            reserve_size=limits.overflow_size,
            reserve_delay_us=limits.overflow_delay_us,
        )
        gate = CapLimits(kind="gate", name=name, size=limits.parallel_creates)
        return replace(
            limits,
            shared=True,
            min_size=(limits.min_size + worker_id.count - 1 - worker_id.index) // worker_id.count,
            caps=(CapShare(self._use(size), 0), *limits.caps, CapShare(self._use(gate), 0)),
        )

    def _chain(self, name: str, user: User) -> list[CapLimits]:
        size = _cap_size(self.revision, ("user", user.username))
        own = [CapLimits(kind="user", name=user.username, size=size)] if size else []
        return own + self._shared_caps(name)

    def _shared_caps(self, name: str) -> list[CapLimits]:
        database = entry_of(self.settings, name)
        server = server_name(database)
        caps = (
            CapLimits(
                kind="database",
                name=name,
                size=database.max_db_connections,
                reserve_size=database.reserve_pool_size,
            ),
            CapLimits(kind="server", name=server, size=self.revision.server_cap(server)),
        )
        return [cap for cap in caps if cap.size]


def plan(settings: Settings) -> Topology:
    return Planner(settings).topology


def pool_limits(settings: PoolSettings, caps: tuple[CapShare, ...]) -> PoolLimits:
    general, database, user = settings.general, settings.database, settings.user
    wait, overflow = settings.timeouts.query_wait_timeout, settings.overflow_pool_size
    overflow_delay = general.overflow_pool_timeout if overflow and wait else 0
    return PoolLimits(
        database=settings.name,
        user=user.username,
        size=user.pool_size,
        min_size=user.min_pool_size,
        wait_timeout_us=wait * 1000,
        overflow_size=overflow if overflow_delay else 0,
        overflow_delay_us=overflow_delay * 1000,
        login_retry_us=general.server_login_retry * 1000,
        max_leases=general.server_max_leases,
        idle_timeout_us=settings.idle_timeout * 1000,
        lifetime_us=settings.server_lifetime * 1000,
        idle_check_us=general.server_idle_check_timeout * 1000,
        round_robin=general.server_round_robin,
        parallel_creates=settings.parallel_creates,
        warm_percent=settings.scaling_warm_pool_ratio,
        fast_retries=settings.scaling_fast_retries,
        adaptive_anticipation=general.scaling_adaptive_anticipation,
        eviction_age_us=settings.eviction_age * 1000,
        keeps_young=bool(database.min_connection_lifetime),
        permit_timeout_us=database.reserve_pool_timeout * 1000,
        caps=caps,
        batch_size=1 if settings.statement_batching == "off" else general.statement_batch_size,
        needs_first_login=user.password.startswith("SCRAM-SHA-256$")
        and user.server_password is None
        and user.server_username in (None, user.username),
    )
