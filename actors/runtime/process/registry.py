"""Creates the pools, coordinators and arbiters that settings call for, under any runtime."""

import itertools
from collections.abc import Callable, Iterable, Iterator

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.caps.arbiter import Arbiter
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.caps.pins import CapPins
from pgbaton.actors.janitor import Janitor
from pgbaton.actors.limits import (
    FOREVER,
    JANITOR,
    CapLimits,
    PoolLimits,
    RetainLimits,
    arbiter_of,
    group_name,
)
from pgbaton.actors.messages import Address, Message
from pgbaton.actors.pool.actor import Pool
from pgbaton.actors.pool.view import ReadOnlyPool
from pgbaton.actors.topology.planner import Planner, PoolKey, WorkerId
from pgbaton.actors.topology.resolved import PoolSettings
from pgbaton.actors.topology.revision import revise
from pgbaton.actors.topology.routing import template_for
from pgbaton.actors.topology.settings import Settings, User
from pgbaton.actors.topology.steps import Steps, finish


class ActorRegistry:
    """Each method changes `actors` and returns the messages that the caller must then deliver."""

    def __init__(
        self,
        actors: dict[Address, Actor],
        seed: int,
        coordinator: type[Coordinator] = Coordinator,
        worker_id: WorkerId | None = None,
        on_spawn: Callable[[Address], None] = lambda address: None,
    ) -> None:
        """With a `worker_id`, the coordinators are elsewhere, and start once configured."""
        self.worker_id = worker_id
        self._coordinator = coordinator
        self.actors = actors
        self.seed = seed
        self.addresses: dict[PoolKey, str] = {}  # Of the pools in the present settings.
        self.planner = Planner(None, worker_id)
        self.pool_limits = self.planner.topology.pools
        self.caps = self.planner.topology.caps
        self.caps_ever: dict[str, CapLimits] = {}  # Every coordinator, here or elsewhere.
        self.cap_pins = CapPins(self.planner)
        self._on_spawn = on_spawn
        self._lifted: set[str] = set()  # Caps that stay only to take their permits back.
        self._former: set[PoolKey] = set()  # Retired here, but maybe not in other workers.
        self._retain = (FOREVER, 0)  # The janitor's period and its most closes.
        self._unannounced: dict[str, bool] = {}  # To the janitor: whether each pool came or went.
        self._incarnations = itertools.count(1)
        actors[JANITOR] = Janitor()

    def configure(self, settings: Settings) -> list[Message]:
        """A whole reload without interruption."""
        outdated = self.planner.follow(finish(revise(self.planner.revision, settings)))
        pools = [message for key in outdated for message in self.refresh(key)]
        return pools + [message for messages in self.conclude() for message in messages]

    def refresh(self, key: PoolKey | None) -> list[Message]:
        """Starts, changes or retires that pool, as the planner's revision has it."""
        if key is None:
            return self._configure_changed_caps()
        before, was_dynamic = self.pool_limits.get(key), key in self.planner.dynamic
        self.planner.refresh(key)
        limits, out = self.pool_limits.get(key), self._configure_changed_caps()
        if limits is None:
            return [*out, self._retire(key, was_dynamic)] if before else out
        if before is None:
            return [*out, self._add_pool(key, limits)]
        return out if limits == before else [*out, m.ConfigurePool(self.addresses[key], limits)]

    def conclude(self) -> Iterator[list[Message]]:
        """The rest of a revision, in small parts, once every outdated pool is refreshed."""
        planner, kept = self.planner, set[str]()
        for key in sorted(self._former):  # Lifting their caps would lift them for every worker.
            if (user := template_for(planner.settings, key)) is None:
                self._former.remove(key)
            elif key not in planner.plans:
                kept.update(share.cap for share in planner.add(key[0], user).caps)
                planner.remove(key)
            yield self._configure_changed_caps()
        yield self._configure_changed_caps()
        for address in list(planner.unused_caps):
            is_unused = address in planner.unused_caps and address not in kept
            yield [self._lift(address)] if is_unused else []
        yield self.update_janitor()

    def _lift(self, address: str) -> Message:
        gone = self.caps[address]
        self.planner.forget_cap(address)
        self._lifted.add(address)
        self.caps_ever[address] = CapLimits(kind=gone.kind, name=gone.name, size=FOREVER)
        return m.ConfigureCap(address, self.caps_ever[address])

    def _configure_changed_caps(self) -> list[Message]:
        changed, self.planner.changed_caps = self.planner.changed_caps, {}
        return [self._configure_cap(address, self.caps[address]) for address in changed]

    def settings_of(self, key: PoolKey) -> PoolSettings:
        return self.planner.plans[key].settings

    def set_resting(self, key: PoolKey, resting: bool) -> list[Message]:
        """Makes a pool that was started at run time give up its minimum, or take it back."""
        (self.planner.resting.add if resting else self.planner.resting.discard)(key)
        return self.refresh(key)

    def start_pool(self, key: PoolKey, user: User) -> list[Message]:
        """The janitor learns of the pool at `update_janitor`."""
        limits = self.planner.add(key[0], user)
        if self.worker_id is not None:  # A worker without this pool may have lifted its caps.
            self.planner.changed_caps.update(dict.fromkeys(share.cap for share in limits.caps))
        return [*self._configure_changed_caps(), self._add_pool(key, limits)]

    def retire_pool(self, key: PoolKey) -> Message:
        """One that was started at run time."""
        self.planner.remove(key)
        return self._retire(key, True)

    def _retire(self, key: PoolKey, was_dynamic: bool) -> Message:
        if was_dynamic and self.worker_id is not None:
            self._former.add(key)
        self._unannounced[self.addresses[key]] = False
        return m.RetirePool(self.addresses.pop(key))

    def idle_caps(self, pools: Iterable[ReadOnlyPool]) -> Steps[list[str]]:
        """The caps that none of these pools needs. None may be retired between the steps."""
        unused, present = self._lifted.union(self.planner.unused_caps), set()
        for pool in pools if unused or self._former else ():
            if (key := (pool.limits.database, pool.limits.user)) in self._former:
                present.add(key)
            unused.difference_update(share.cap for share in pool.limits.caps)
            for backend in pool.backends.values():
                unused.difference_update(backend.permits, [backend.awaited_cap])
            yield
        self._former = present
        return list(unused)

    def forget_cap(self, address: str) -> tuple[list[Address], list[Message]]:
        """Ends an idle cap, unless a new pool has come under it. Also returns the ended actors."""
        if self.planner.is_used(address):
            return [], []
        self.planner.forget_cap(address)
        self._lifted.discard(address)
        released = m.ConfigureCap(address, self.caps_ever.pop(address), released=True)
        ended = [each for each in (address, arbiter_of(address)) if self.actors.pop(each, None)]
        return [*ended], [released] if self.worker_id else []

    def update_janitor(self) -> list[Message]:
        general = self.planner.settings.general
        retain = general.retain_connections_time * 1000, general.retain_connections_max
        changes, self._unannounced = self._unannounced, {}
        if retain != self._retain:
            self._retain = retain
            return [self._configure_janitor()]
        added = tuple(address for address, is_added in changes.items() if is_added)
        removed = tuple(address for address, is_added in changes.items() if not is_added)
        return [m.PoolsChanged(JANITOR, added, removed)] if changes else []

    def _configure_janitor(self) -> Message:
        (period_us, max_closes), pools = self._retain, tuple(self.addresses.values())
        limits = RetainLimits(period_us=period_us, max_closes=max_closes, pools=pools)
        return m.ConfigureJanitor(JANITOR, limits)

    def replace_pool(self, key: PoolKey) -> list[Message]:
        """Starts a successor to a failed pool, under a new address."""
        self._unannounced[self.addresses[key]] = False
        started = self._add_pool(key, self.pool_limits[key])
        return [started, *self.update_janitor()]

    def replace_janitor(self) -> Message:
        self.actors[JANITOR] = Janitor()
        return self._configure_janitor()

    def replace_cap(self, address: str) -> list[Message]:
        """Starts a successor that knows of no permit. Its numbers follow on from the old ones."""
        failed = self.actors.pop(address)
        assert isinstance(failed, Coordinator)
        self.actors.pop(arbiter_of(address), None)
        configured = self._configure_cap(address, failed.limits)
        successor = self.actors[address]
        assert isinstance(successor, Coordinator)
        successor.permits_made = failed.permits_made
        return [configured]

    def _configure_cap(self, address: str, limits: CapLimits) -> Message:
        self.caps_ever[address] = limits
        self._lifted.discard(address)
        if self.worker_id is not None:
            return m.ConfigureCap(address, limits)
        if address not in self.actors:
            self.actors[address] = self._coordinator(address, limits)
            self._on_spawn(address)
        if limits.reserve_size and arbiter_of(address) not in self.actors:
            self.actors[arbiter_of(address)] = Arbiter(arbiter_of(address), address)
            self._on_spawn(arbiter_of(address))
        return m.ConfigureCap(address, limits)

    def _add_pool(self, key: PoolKey, limits: PoolLimits) -> Message:
        incarnation = next(self._incarnations)
        place = f"{self.worker_id.holder}:{incarnation}" if self.worker_id else incarnation
        address = self.addresses[key] = f"pool/{place}/{group_name(limits)}"
        self.actors[address] = Pool(address, limits, self.seed + incarnation)
        self._on_spawn(address)
        self._unannounced[address] = True
        return m.ConfigurePool(address, limits)
