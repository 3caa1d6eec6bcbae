"""Creates the pools, coordinators and arbiters that settings call for, under any runtime."""

import itertools
from collections.abc import Collection

from msgspec.structs import astuple, replace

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
from pgbaton.actors.topology.routing import revoked_users, template_for
from pgbaton.actors.topology.settings import Settings, User


class ActorRegistry:
    """Each method changes `actors` and returns the messages that the caller must then deliver."""

    def __init__(
        self,
        actors: dict[Address, Actor],
        seed: int,
        coordinator: type[Coordinator] = Coordinator,
        worker_id: WorkerId | None = None,
    ) -> None:
        """With a `worker_id`, the coordinators are elsewhere, and start once configured."""
        self.worker_id = worker_id
        self._coordinator = coordinator
        self.actors = actors
        self.seed = seed
        self.addresses: dict[PoolKey, str] = {}  # Of the pools in the present settings.
        self.pool_limits: dict[PoolKey, PoolLimits] = {}
        self.caps: dict[str, CapLimits] = {}
        self.caps_ever: dict[str, CapLimits] = {}  # Every coordinator, here or elsewhere.
        self.dynamic: dict[PoolKey, User] = {}  # The pools that were started at run time.
        self.resting: set[PoolKey] = set()  # Those of them that keep no minimum for now.
        self._former: set[PoolKey] = set()  # Retired here, but maybe not in other workers.
        self._planner = Planner(Settings(pools={}))
        self.cap_pins = CapPins(self._planner)
        self._retain = RetainLimits(period_us=FOREVER, max_closes=0, pools=())
        self._incarnations = itertools.count(1)
        actors[JANITOR] = Janitor()

    def configure(self, settings: Settings) -> list[Message]:
        """Touches only what differs from the settings before."""
        revoked = revoked_users(self._planner.settings, settings)
        self._planner = self.cap_pins.planner = Planner(settings, self.worker_id)
        topology = self._planner.topology
        self._former.update(self.dynamic if self.worker_id else ())
        self.dynamic = {
            key: user
            for key in self.dynamic
            if key not in topology.pools
            and (user := template_for(settings, key))
            and (key[1] not in revoked or user.server_username is not None)
        }
        self.resting &= self.dynamic.keys()
        for key in self.dynamic:
            self._plan(key)
        self._keep_caps_of_former_pools(settings)
        out: list[Message] = []
        for address, cap in topology.caps.items():
            if cap != self.caps.get(address):
                out.append(self._configure_cap(address, cap))
        for address in sorted(self.caps.keys() - topology.caps.keys()):
            # It stays to take its permits back, and holds nobody up.
            gone = self.caps[address]
            self.caps_ever[address] = CapLimits(kind=gone.kind, name=gone.name, size=FOREVER)
            out.append(m.ConfigureCap(address, self.caps_ever[address]))
        self.caps = topology.caps
        for key in [key for key in self.addresses if key not in topology.pools]:
            out.append(m.RetirePool(self.addresses.pop(key)))
        for key, limits in topology.pools.items():
            if key not in self.addresses:
                out.append(self._add_pool(key, limits))
            elif limits != self.pool_limits[key]:
                out.append(m.ConfigurePool(self.addresses[key], limits))
        self.pool_limits = topology.pools
        general = settings.general
        return out + self._retain_pools(
            general.retain_connections_time * 1000, general.retain_connections_max
        )

    def settings_of(self, key: PoolKey) -> PoolSettings:
        return self._planner.resolved[key]

    def _plan(self, key: PoolKey) -> PoolLimits:
        user = self.dynamic[key]
        resting = key in self.resting
        return self._planner.add(key[0], replace(user, min_pool_size=0) if resting else user)

    def _keep_caps_of_former_pools(self, settings: Settings) -> None:
        """Lifting them would lift them for every worker."""
        for key in sorted(self._former - self._planner.topology.pools.keys()):
            if user := template_for(settings, key):
                self._planner.add(key[0], user)
                self._planner.remove(key)
            else:
                self._former.remove(key)

    def set_resting(self, key: PoolKey, resting: bool) -> Message:
        """Makes a pool that was started at run time give up its minimum, or take it back."""
        (self.resting.add if resting else self.resting.discard)(key)
        self._planner.remove(key)
        return m.ConfigurePool(self.addresses[key], self._plan(key))

    def start_pool(self, key: PoolKey, user: User) -> tuple[list[Address], list[Message]]:
        """Also returns the new actors. The janitor learns of the pool at `update_janitor`."""
        limits = self._planner.add(key[0], user)
        self.dynamic[key] = user
        caps = [address for address, _ in map(astuple, limits.caps) if address not in self.actors]
        stale = [
            address
            for address, _ in map(astuple, limits.caps)
            if getattr(self.actors.get(address), "limits", None) != self.caps[address]
        ]
        out = [self._configure_cap(address, self.caps[address]) for address in stale]
        out.append(self._add_pool(key, limits))
        return [*(each for each in caps if each in self.actors), self.addresses[key]], out

    def retire_pool(self, key: PoolKey) -> Message:
        del self.dynamic[key]
        self.resting.discard(key)
        if self.worker_id is not None:
            self._former.add(key)
        self._planner.remove(key)
        return m.RetirePool(self.addresses.pop(key))

    def forget_caps(self, pools: Collection[ReadOnlyPool]) -> tuple[list[Address], list[Message]]:
        """Ends the caps that only pools other than these needed. Also returns the ended actors."""
        self._former &= {(pool.limits.database, pool.limits.user) for pool in pools}
        unused = self.caps_ever.keys() - self._planner.standing_caps
        for pool in pools if unused else ():
            unused.difference_update(share.cap for share in pool.limits.caps)
            for backend in pool.backends.values():
                unused.difference_update(backend.permits, [backend.awaited_cap])
        ended: list[Address] = []
        out: list[Message] = []
        for address in sorted(unused):
            self._planner.forget_cap(address)
            limits = self.caps_ever.pop(address)
            if self.worker_id is not None:
                out.append(m.ConfigureCap(address, limits, released=True))
            ended += [
                each for each in (address, arbiter_of(address)) if self.actors.pop(each, None)
            ]
        return ended, out

    def update_janitor(self) -> list[Message]:
        return self._retain_pools(self._retain.period_us, self._retain.max_closes)

    def replace_pool(self, key: PoolKey) -> list[Message]:
        """Starts a successor to a failed pool, under a new address."""
        started = self._add_pool(key, self.pool_limits[key])
        return [started, *self.update_janitor()]

    def replace_janitor(self) -> Message:
        self.actors[JANITOR] = Janitor()
        return m.ConfigureJanitor(JANITOR, self._retain)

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

    def _retain_pools(self, period_us: int, max_closes: int) -> list[Message]:
        pools = tuple(self.addresses.values())
        limits = RetainLimits(period_us=period_us, max_closes=max_closes, pools=pools)
        changed, self._retain = limits != self._retain, limits
        return [m.ConfigureJanitor(JANITOR, limits)] if changed else []

    def _configure_cap(self, address: str, limits: CapLimits) -> Message:
        self.caps_ever[address] = limits
        if self.worker_id is not None:
            return m.ConfigureCap(address, limits)
        if address not in self.actors:
            self.actors[address] = self._coordinator(address, limits)
        if limits.reserve_size and arbiter_of(address) not in self.actors:
            self.actors[arbiter_of(address)] = Arbiter(arbiter_of(address), address)
        return m.ConfigureCap(address, limits)

    def _add_pool(self, key: PoolKey, limits: PoolLimits) -> Message:
        incarnation = next(self._incarnations)
        place = f"{self.worker_id.holder}:{incarnation}" if self.worker_id else incarnation
        address = self.addresses[key] = f"pool/{place}/{group_name(limits)}"
        self.actors[address] = Pool(address, limits, self.seed + incarnation)
        return m.ConfigurePool(address, limits)
