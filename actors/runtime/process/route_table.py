"""The routes and pools of one process: follows the settings, starts, retires and pauses pools."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from pgbaton.actors import messages as m
from pgbaton.actors import reasons
from pgbaton.actors.messages import Message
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
from pgbaton.actors.topology.revision import Revision
from pgbaton.actors.topology.routing import PoolKey
from pgbaton.actors.topology.settings import Settings
from pgbaton.actors.topology.steps import Steps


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
        self._planner = registry.planner
        self._settings_before: Settings | None = None  # While pools are catching up.
        self.routes: dict[PoolKey, Route] = {}
        self.pools: dict[str, PoolRuntime] = {}  # By address, with those that are being retired.
        self.paused: set[str] = set()
        self.updates = 0  # How often a route has been given new settings.
        self.pools_started: Counter[str] = Counter()  # At run time, by entry of `pools`.
        self.pools_retired: Counter[str] = Counter()

    @property
    def revision(self) -> Revision:
        return self._planner.revision

    @property
    def settings(self) -> Settings:
        return self._planner.settings

    def follow(self, revision: Revision, everything: bool = False) -> Steps[None]:
        """Logins see the revision at once, as a route that is asked for catches up first.

        The steps bring the other pools along. They must end before anything else here takes steps.
        """
        self._settings_before = self.settings
        outdated = self._planner.follow(revision, everything)
        self.paused = set(routing.still_served(revision.settings, self.paused))
        return self._catch_up(outdated)

    def _catch_up(self, outdated: Iterator[PoolKey | None]) -> Steps[None]:
        yield from self._recorder.follow(self.revision)
        for key in outdated:
            self._refresh(key)
            yield
        self._settings_before = None
        for messages in self._registry.conclude():
            self._tell(messages)
            yield
        revoked = () if routing.ignores_names(self.settings.general) else self.revision.revoked
        for client in list(self._clients.values()) if revoked else ():
            pool = client.pool
            is_shared = routing.is_shared(pool.database, pool.user.username)
            if client.user in revoked and is_shared and client.number in self._clients:
                client.dismiss("terminating connection because its user was removed")
            yield

    def _tell(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self._system.tell(message)

    def _refresh(self, key: PoolKey | None) -> None:
        was_dynamic = key in self._planner.dynamic
        messages = self._registry.refresh(key)
        route = self.routes.get(key) if key else None
        if key is None or route is None:
            if key and key in self._planner.plans:
                self._add_route(key)
            self._tell(messages)
            return
        if key in self._planner.plans:
            self._update(route, messages)
        else:
            self._remove(route, messages)
        if was_dynamic and key not in self._planner.dynamic:
            self.pools_retired[
                routing.entry_name(self._settings_before or self.settings, key[0])
            ] += 1
            if key in self.routes:  # Now a configured user.
                route.take_parameters({})

    def _update(self, route: Route, messages: list[Message]) -> None:
        self.updates += 1
        was_shared = routing.is_shared(route.settings.database, route.key[1])
        old_mode = route.settings.mode
        route.update(self._registry.settings_of(route.key))
        if route.settings.mode != old_mode:
            for client in self._clients_of(route):
                client.forbids_transactions = route.settings.mode == "statement"
        for pool in route.pools:
            messages += self._watch.update(pool, route.settings)
        self._tell(messages)
        if was_shared and not routing.is_shared(route.settings.database, route.key[1]):
            # Nobody stays under a role that the settings no longer give them.
            for client in self._clients_of(route):
                if client.user != route.key[1]:
                    client.dismiss(reasons.POOL_REMOVED)

    def _remove(self, route: Route, messages: list[Message]) -> None:
        del self.routes[route.key]
        self._tell(messages)
        self._tunnels.end(set(route.pools))
        for client in self._clients_of(route):
            client.dismiss(reasons.POOL_REMOVED)

    def _clients_of(self, route: Route) -> list[ClientConnection]:
        return [self._clients[number] for number in route.clients]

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
            route.forget(failed)
            messages = self._registry.replace_pool(route.key)
            for message in (m.SetPaused(self._add_pool(route).address, True), *messages):
                self._system.tell(message)

    def route(self, key: PoolKey) -> Route | None:
        if self._settings_before is not None and not self._planner.is_current(key):
            self._refresh(key)
        return self.routes.get(key)

    def configured_route(self, key: PoolKey) -> Route | None:
        """The route of an entry in a database's own `users`."""
        route = self.route(key)
        return route if route and self._planner.plans[key].kind == "listed" else None

    def dynamic_route(self, key: PoolKey) -> Route | None:
        """The route that a template gives `key`, started if need be. None without a template."""
        if route := self.route(key):
            return None if self._planner.plans[key].kind == "listed" else route
        user = routing.template_for(self.settings, key)
        if user is None:
            return None
        if key[0] not in self.settings.pools and not self.has_routes(key[0]):
            self._dialect.database_registered(key[0])
        messages = self._registry.start_pool(key, user)
        route = self._add_route(key)
        self.pools_started[routing.entry_name(self.settings, route.name)] += 1
        self._tell(messages)
        return route

    def has_routes(self, database: str) -> bool:
        return self._planner.has_pools(database)

    def serving_pools(self) -> list[PoolRuntime]:
        return [pool for route in self.routes.values() for pool in route.pools]

    def collect_idle_pools(self) -> Steps[None]:
        """Retires the dynamic pools that are out of use, and lets those without clients shrink."""
        registry, began_us, tunnelled = self._registry, now_us(), self._tunnels.pools
        pools = ((key, self.routes[key].pools[0]) for key in list(self._planner.dynamic))
        for key in (yield from unused_pools(self.settings, pools, tunnelled(), began_us)):
            pool = self.routes[key].pools[0]
            # A client may have come since it was looked at.
            if not (pool.client_count or pool.last_left_us > began_us or pool in tunnelled()):
                self._dialect.pool_collected(pool)
                del self.routes[key]
                self.pools_retired[routing.entry_name(self.settings, key[0])] += 1
                self._system.tell(registry.retire_pool(key))
            yield
        for key in list(self._planner.dynamic):
            if (resting := may_rest(self.routes[key].pools[0])) != (key in self._planner.resting):
                self._tell(registry.set_resting(key, resting))
            yield
        self._tell(registry.update_janitor())

    def forget_empty_pools(self) -> Steps[None]:
        for address in list(self.pools):  # A list of the pools would free them all at its end.
            pool = self.pools.get(address)
            if pool and pool.view.retired and not (pool.view.backends or pool.client_count):
                del self.pools[pool.address]
                pool.route.forget(pool)
                self._hooks.pool_forgotten(pool)
                self._system.actors.pop(pool.address, None)
                self._recorder.despawned(pool.address)
            yield
        views = (pool.view for pool in list(self.pools.values()))
        for cap in (yield from self._registry.idle_caps(views)):
            ended, messages = self._registry.forget_cap(cap)
            for actor in ended:
                self._recorder.despawned(actor)
            self._tell(messages)
            yield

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
