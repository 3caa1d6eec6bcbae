"""Works out from the settings which pools and caps there are, and the limits of each."""

from collections import Counter

from msgspec import Struct
from msgspec.structs import astuple, replace

from pgbaton.actors.limits import CapLimits, CapShare, PoolLimits, group_name
from pgbaton.actors.topology.endpoints import server_of
from pgbaton.actors.topology.resolved import PoolSettings, resolve
from pgbaton.actors.topology.routing import PoolKey as PoolKey
from pgbaton.actors.topology.routing import entry_of, named_databases, standing_users, template_for
from pgbaton.actors.topology.settings import Database, Settings, User


class Topology(Struct, frozen=True):
    pools: dict[PoolKey, PoolLimits]
    caps: dict[str, CapLimits]  # By the address of the coordinator.


class WorkerId(Struct, frozen=True):
    """A worker's place among those that share the caps."""

    holder: str  # Unique in the cluster, without a slash.
    index: int
    count: int  # On its host.


def effective_minimum(database: Database, user: User) -> int:
    return min(user.pool_size, max(user.min_pool_size, database.min_guaranteed_pool_size))


def server_name(database: Database) -> str:
    return server_of(database.server_host, database.server_port)


def _tightest(sizes: dict[str, int], name: str, size: int) -> None:
    if size:
        sizes[name] = min(size, sizes.get(name, size))


def user_caps(settings: Settings, key: str) -> dict[str, int]:
    """A per-user cap set in any one pool holds for that name everywhere; the lowest wins."""
    sizes: dict[str, int] = {}
    named: dict[str, int] = {}
    for database in settings.pools.values():
        for user in database.users:
            own = getattr(user, key)
            named[user.username] = named.get(user.username, 0) + (own is not None)
            _tightest(sizes, user.username, own or 0)
    for name in settings.users:
        named.setdefault(name, 0)
    for name, overrides in named.items():
        if not overrides:
            of_role = getattr(settings.users.get(name), key, None)
            _tightest(sizes, name, getattr(settings.general, key) if of_role is None else of_role)
    return dict.fromkeys(named, 0) | sizes


def server_caps(settings: Settings) -> dict[str, int]:
    sizes: dict[str, int] = {}
    overridden = set()
    for database in settings.pools.values():
        if database.max_server_connections is not None:
            overridden.add(server_name(database))
            _tightest(sizes, server_name(database), database.max_server_connections)
    for name in {server_name(database) for database in settings.pools.values()} - overridden:
        _tightest(sizes, name, settings.general.max_server_connections)
    return sizes


def cap_address(cap: CapLimits) -> str:
    return f"cap/{cap.kind}/{cap.name}"


class Planner:
    """Plans the configured pools at once, and then further ones in constant time each."""

    def __init__(self, settings: Settings, worker_id: WorkerId | None = None) -> None:
        self.settings = settings
        self._worker_id = worker_id
        self._by_user = user_caps(settings, "max_user_connections")
        self._by_server = server_caps(settings)
        self._promised: Counter[str] = Counter()  # The sum of the minimums under each cap.
        self.floors: dict[str, dict[PoolKey, int]] = {}  # Those minimums, less the zeros.
        self.topology = Topology({}, {})
        self.resolved: dict[PoolKey, PoolSettings] = {}
        named = named_databases(settings)
        members = [
            (name, user) for name, each in named.items() for user in standing_users(settings, each)
        ]
        wanted: Counter[CapLimits] = Counter()
        for name, user in members:
            for cap in self._chain(name, user):
                wanted[cap] += effective_minimum(settings.pools[name], user)
        for name, user in members:
            minimum = effective_minimum(settings.pools[name], user)
            # Minimums that a cap cannot all honour shrink in proportion, or the last to come
            # would wait for ever.
            chain = self._chain(name, user)
            self._enter(name, user, {c: minimum * c.size // max(c.size, wanted[c]) for c in chain})
        for name, database in named.items():
            if database.auth_query is not None or database.default_pool_size is not None:
                self.topology.caps.update({cap_address(c): c for c in self._shared_caps(name)})
        self.standing_caps = frozenset(self.topology.caps)

    def add(self, name: str, user: User) -> PoolLimits:
        """Its minimum comes out of what is not yet promised, less one permit for latecomers."""
        minimum = effective_minimum(entry_of(self.settings, name), user)
        shares = {cap: min(minimum, self._unpromised(cap)) for cap in self._chain(name, user)}
        return self._enter(name, user, shares)

    def newcomers_floor(self, name: str, address: str) -> int:
        """Under a cap, of the next user for whom that database starts a pool."""
        user, cap = template_for(self.settings, (name, "")), self.topology.caps[address]
        if user is None or cap.kind == "user":
            return 0
        return min(effective_minimum(entry_of(self.settings, name), user), self._unpromised(cap))

    def _unpromised(self, cap: CapLimits) -> int:
        return max(0, cap.size - 1 - self._promised[cap_address(cap)])

    def remove(self, key: PoolKey) -> None:
        del self.resolved[key]
        for address, minimum in map(astuple, self.topology.pools.pop(key).caps):
            self._promised[address] -= minimum
            self.floors.get(address, {}).pop(key, None)

    def forget_cap(self, address: str) -> None:
        self.topology.caps.pop(address, None)
        self._promised.pop(address, None)
        self.floors.pop(address, None)

    def _enter(self, name: str, user: User, minimums: dict[CapLimits, int]) -> PoolLimits:
        for cap, minimum in minimums.items():
            self.topology.caps[cap_address(cap)] = cap
            self._promised[cap_address(cap)] += minimum
            if minimum:
                self.floors.setdefault(cap_address(cap), {})[name, user.username] = minimum
        shares = tuple(CapShare(cap_address(cap), minimum) for cap, minimum in minimums.items())
        resolved = resolve(self.settings.general, name, entry_of(self.settings, name), user)
        self.resolved[name, user.username] = resolved
        limits = pool_limits(resolved, shares)
        if self._worker_id is not None:
            limits = self._among_workers(limits, self._worker_id)
        self.topology.pools[name, user.username] = limits
        return limits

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
        self.topology.caps.update({cap_address(size): size, cap_address(gate): gate})
        return replace(
            limits,
            shared=True,
            min_size=(limits.min_size + worker_id.count - 1 - worker_id.index) // worker_id.count,
            caps=(CapShare(cap_address(size), 0), *limits.caps, CapShare(cap_address(gate), 0)),
        )

    def _chain(self, name: str, user: User) -> list[CapLimits]:
        size = self._by_user.get(user.username, self.settings.general.max_user_connections)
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
            CapLimits(kind="server", name=server, size=self._by_server.get(server, 0)),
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
