"""The routes and pools of one process: follows the settings, starts, retires and pauses pools."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.runtime.base.mailbox import ActorSystem
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.process.idle_pools import may_rest, unused_pools
from pgbaton.actors.runtime.process.registry import ActorRegistry
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.dialect import Dialect
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.replication import Tunnels
from pgbaton.actors.runtime.proxy.route import Route
from pgbaton.actors.runtime.proxy.server_watch import ServerWatch
from pgbaton.actors.runtime.trace.recorder import Recorder
from pgbaton.actors.topology import routing
from pgbaton.actors.topology.routing import PoolKey
from pgbaton.actors.topology.settings import Settings


class TableHooks(NamedTuple):
    new_pool: Callable[[str, Route], PoolRuntime]  # For the actor at that address.
    pool_forgotten: Callable[[PoolRuntime], None]
    paused: Callable[[set[str]], None]


class RouteTable:
    def __init__(
        self,
        system: ActorSystem,
        registry: ActorRegistry,
        recorder: Recorder,
        watch: ServerWatch,
        tunnels: Tunnels,
        dialect: Dialect,
        clients: dict[int, ClientConnection],
        hooks: TableHooks,
    ) -> None:
        self._system = system
        self._registry = registry
        self._recorder = recorder
        self._watch = watch
        self._tunnels = tunnels
        self._dialect = dialect
        self._clients = clients
        self._hooks = hooks
        self.settings = Settings(pools={})
        self.routes: dict[PoolKey, Route] = {}
        self.pools: dict[str, PoolRuntime] = {}  # By address, with those that are being retired.
        self._listed: set[PoolKey] = set()  # The routes of a database's own `users`.
        self.paused: set[str] = set()
        self.pools_started: Counter[str] = Counter()  # At run time, by entry of `pools`.
        self.pools_retired: Counter[str] = Counter()

    def configure(self, settings: Settings) -> None:
        registry, before = self._registry, set(self._system.actors)
        dynamic = registry.dynamic
        messages = registry.configure(settings)
        old, self.settings = self.settings, settings
        no_longer_dynamic = dynamic.keys() - registry.dynamic.keys()
        self.pools_retired.update(routing.entry_name(old, name) for name, _ in no_longer_dynamic)
        for address in [each for each in self._system.actors if each not in before]:
            self._recorder.spawned(address)
        self._recorder.configure(settings)
        gone = self.routes.keys() - registry.addresses.keys()
        removed = {pool for key in gone for pool in self.routes.pop(key).pools}
        named = routing.named_databases(settings)
        self._listed = {(name, user.username) for name in named for user in named[name].users}
        for key in registry.addresses:
            if (route := self.routes.get(key)) is None:
                self._add_route(key)
                continue
            route.update(registry.settings_of(key))
            for pool in route.pools:
                messages += self._watch.update(pool, route.settings)
        for message in messages:
            self._system.tell(message)
        for key in no_longer_dynamic - gone:
            self.routes[key].take_parameters({})
        self.paused = set(routing.still_served(settings, self.paused))
        if removed:
            self._tunnels.end(removed)
            for client in [client for client in self._clients.values() if client.pool in removed]:
                client.dismiss(reasons.POOL_REMOVED)
        self._dismiss_from_shared_pools(routing.revoked_users(old, settings))

    def _dismiss_from_shared_pools(self, revoked: set[str]) -> None:
        """Nobody stays under a role that the settings no longer give them."""
        if routing.ignores_names(self.settings.general):
            revoked = set()
        for client in list(self._clients.values()):
            pool = client.pool
            if pool.view.retired:
                continue
            if not routing.is_shared(pool.database, pool.user.username):
                if client.user != pool.user.username:
                    client.dismiss(reasons.POOL_REMOVED)
            elif client.user in revoked:
                client.dismiss("terminating connection because its user was removed")

    def _add_route(self, key: PoolKey) -> Route:
        route = self.routes[key] = Route(self._registry.settings_of(key))
        self._add_pool(route)
        return route

    def _add_pool(self, route: Route) -> PoolRuntime:
        address = self._registry.addresses[route.key]
        pool = self.pools[address] = self._hooks.new_pool(address, route)
        route.pools.append(pool)
        if self.is_paused(route.name):
            self._system.tell(m.SetPaused(address, True))
        return pool

    def replace_pool(self, failed: PoolRuntime) -> None:
        """Its successor is paused: it must not open backends beside those that are closing."""
        route = self.routes.get((failed.name, failed.user.username))
        if route is not None and failed in route.pools:
            route.pools.remove(failed)
            messages = self._registry.replace_pool(route.key)
            for message in (m.SetPaused(self._add_pool(route).address, True), *messages):
                self._system.tell(message)

    def route(self, key: PoolKey) -> Route | None:
        return self.routes.get(key)

    def configured_route(self, key: PoolKey) -> Route | None:
        """The route of an entry in a database's own `users`."""
        return self.routes.get(key) if key in self._listed else None

    def dynamic_route(self, key: PoolKey) -> Route | None:
        """The route that a template gives `key`, started if need be. None without a template."""
        if key in self.routes:
            return None if key in self._listed else self.routes[key]
        user = routing.template_for(self.settings, key)
        if user is None:
            return None
        if key[0] not in self.settings.pools and all(key[0] != name for name, _ in self.routes):
            self._dialect.database_registered(key[0])
        spawned, messages = self._registry.start_pool(key, user)
        for address in spawned:
            self._recorder.spawned(address)
        route = self._add_route(key)
        self.pools_started[routing.entry_name(self.settings, route.name)] += 1
        for message in messages:
            self._system.tell(message)
        return route

    def serving_pools(self) -> list[PoolRuntime]:
        return [pool for route in self.routes.values() for pool in route.pools]

    def collect_idle_pools(self) -> None:
        """Retires the dynamic pools that are out of use, and lets those without clients shrink."""
        registry = self._registry
        pools = {key: self.routes[key].pools[0] for key in registry.dynamic}
        for key in unused_pools(self.settings, pools, self._tunnels.pools(), now_us()):
            self._dialect.pool_collected(pools[key])
            del self.routes[key], pools[key]
            self.pools_retired[routing.entry_name(self.settings, key[0])] += 1
            self._system.tell(registry.retire_pool(key))
        for key, pool in pools.items():
            if (resting := may_rest(pool)) != (key in registry.resting):
                self._system.tell(registry.set_resting(key, resting))
        for message in registry.update_janitor():
            self._system.tell(message)

    def forget_empty_pools(self) -> None:
        for pool in list(self.pools.values()):
            if pool.view.retired and not (pool.view.backends or pool.client_count):
                del self.pools[pool.address]
                self._hooks.pool_forgotten(pool)
                self._system.actors.pop(pool.address, None)
                self._recorder.despawned(pool.address)
        ended, messages = self._registry.forget_caps([pool.view for pool in self.pools.values()])
        for address in ended:
            self._recorder.despawned(address)
        for message in messages:
            self._system.tell(message)

    def set_paused(self, databases: list[str], paused: bool) -> None:
        names = set(databases)
        self.paused = self.paused | names if paused else self.paused - names
        if paused:
            self._hooks.paused(names)
        for pool in list(self.pools.values()):
            if routing.is_among(self.settings, pool.name, names):
                self._system.tell(m.SetPaused(pool.address, self.is_paused(pool.name)))

    def is_paused(self, database: str) -> bool:
        return routing.is_among(self.settings, database, self.paused)
