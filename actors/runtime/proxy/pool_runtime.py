"""The runtime's side of one user pool: where it connects, as whom, its sockets and its counters."""

import logging
from collections.abc import Callable, Collection, Container
from typing import NamedTuple, Protocol

from msgspec.structs import astuple

from pgbaton.actors.caps.clients import ClientCounts, Key
from pgbaton.actors.caps.pins import CapPins, pins_key
from pgbaton.actors.messages import Reconnect
from pgbaton.actors.pool.actor import Pool
from pgbaton.actors.pool.view import ReadOnlyPool
from pgbaton.actors.runtime.base.mailbox import ActorSystem
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.views import Totals
from pgbaton.actors.runtime.io.reactor import Reactor
from pgbaton.actors.runtime.postgres.connector import Address, ConnectFailed
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.postgres.server_roles import SeenRole
from pgbaton.actors.runtime.proxy.batchable import BatchableStatements
from pgbaton.actors.runtime.proxy.check_query import CheckQuery
from pgbaton.actors.runtime.proxy.dialect import Dialect
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.runtime.proxy.traffic import Traffic
from pgbaton.actors.runtime.tls.policy import ServerTls, server_tls
from pgbaton.actors.topology.resolved import PoolSettings

log = logging.getLogger("pgbaton.server")


# Counts, for all workers, the statements through us that may have changed a role or database.
CATALOG_CHANGES: Key = ("catalog changes",)
PASSWORD_CHANGES: Key = ("password changes",)


class PoolsRoute(Protocol):
    """What a pool needs of its route."""

    credentials: Credentials
    own_parameters: dict[str, str]
    clients: set[int]

    @property
    def imposed_settings(self) -> dict[str, str]: ...
    def forget(self, pool: "PoolRuntime") -> None: ...


class PoolServices(NamedTuple):
    """What all the pools of a process share."""

    system: ActorSystem
    reactor: Reactor
    client_counts: ClientCounts
    cap_pins: CapPins
    dialect: Dialect
    # A client of that pool is about to drop, rename or copy the databases of these names.
    close_connections: Callable[["PoolRuntime", Collection[bytes]], None]


class PoolRuntime:
    def __init__(
        self, services: PoolServices, address: str, route: PoolsRoute, settings: PoolSettings
    ) -> None:
        pool = services.system.actors[address]
        assert isinstance(pool, Pool)
        self.view: ReadOnlyPool = pool
        self.system = services.system
        self.reactor = services.reactor
        self.address = address
        self.name = pool.limits.database
        self.label = f"{settings.user.username}@{self.name}"
        self.route = route
        self.settings = settings
        self.general, self.database, self.user = settings.general, settings.database, settings.user
        self.tls = server_tls(self.general, self.database)
        self.backends: dict[int, BackendConnection] = {}
        self.connecting = 0
        self.last_server: Address | None = None
        self.seen_role: SeenRole | None = None
        self.failed_opens = 0  # In a row.
        self.pinned: dict[int, tuple[str, ...]] = {}  # The reasons, by client.
        self.pins_refused = 0
        self.cap_pins = services.cap_pins
        self.client_counts = services.client_counts
        self.dialect = services.dialect
        self._close_connections = services.close_connections
        self.last_failure: ConnectFailed | None = None  # Until a backend opens.
        self.pins_key = pins_key((self.name, self.user.username))
        # Once a client is seen to read currval, no other client's value is left behind.
        self.guards_sequences = False
        self.check = CheckQuery(self.general.pooler_check_query)
        self.batchable = BatchableStatements()
        self.review_batching()
        self.logins = 0
        self.traffic = Traffic()
        self.closed_totals = Totals()  # What backends that are gone had counted.
        self.last_period = Totals()
        self.period_us = 0
        self.created_us = now_us()
        self.last_left_us = self.created_us  # When a client last disconnected.
        self._period_start = (self.created_us, Totals())

    def update(self, settings: PoolSettings) -> bool:
        """Returns whether present backends are outdated, whichever host they are on."""
        before = self._backend_identity()
        self.settings = settings
        self.general, self.database, self.user = settings.general, settings.database, settings.user
        self.tls = server_tls(self.general, self.database)
        self.check.configure(self.general.pooler_check_query)
        self.review_batching()
        return self._backend_identity() != before

    def close_connections(self, databases: Collection[bytes]) -> None:
        self._close_connections(self, databases)

    def review_batching(self) -> None:
        """It is off wherever a backend needs attention between two clients."""
        mode = self.settings.statement_batching
        is_tended = (
            self.guards_sequences
            or self.settings.resets_every_lease
            or self.general.server_max_leases
        )
        if self.settings.mode == "session" or self.settings.session_state == "strict" or is_tended:
            mode = "off"
        self.batchable.configure(mode, self.general.statement_batch_timeout * 1000)

    def _backend_identity(self) -> tuple[object, ...]:
        return (
            self.database.target_session_attrs,
            self.database.load_balance_hosts,
            self.server_database,
            self.login_parameters,
            self.tls,
            self.settings.mode == "session",
            self.user.server_username or self.user.username,
            self.settings.statement_cache_size,
            # Only when in use, so that `target` is what earlier releases make of it.
            *filter(None, (self.database.connect_query, self.settings.resets_every_lease)),
        )

    @property
    def target(self) -> str:
        """Equal in two processes if a backend of one would do for the other."""
        identity = (self.database.server_host, self.database.server_port, *self._backend_identity())
        return ascii([each.mode if isinstance(each, ServerTls) else each for each in identity])

    @property
    def client_count(self) -> int:
        return len(self.route.clients)

    @property
    def credentials(self) -> Credentials:
        return self.route.credentials

    @property
    def login_parameters(self) -> dict[str, str]:
        settings = self.settings
        return settings.login_defaults | settings.startup_parameters | self.route.own_parameters

    @property
    def server_database(self) -> str:
        return self.settings.server_database

    @property
    def connect_timeout_s(self) -> float:
        return self.settings.connect_timeout_s

    def addresses_in_use(self) -> set[Address]:
        """Of the backends that are not already on their way out."""
        view = self.view
        return {
            backend.address
            for number, backend in self.backends.items()
            if not backend.closing and number in view.backends
            if view.backends[number].epoch == view.epoch
        }

    def reconnect(self, kept: Container[Address]) -> Reconnect:
        """What closes the backends, except those at a `kept` address."""
        spared = tuple(number for number, each in self.backends.items() if each.address in kept)
        return Reconnect(self.address, spared)

    def retire_backends(self, reason: str, kept: Container[Address] = ()) -> None:
        log.warning("[%s] retiring the pool's backends: %s", self.label, reason)
        self.system.tell(self.reconnect(kept))

    def backend_closed(self, backend: BackendConnection) -> None:
        del self.backends[backend.number]
        if self.seen_role and (record := self.view.backends.get(backend.number)):
            reported, used_us = backend.state.parameters, record.checked_us
            self.seen_role = self.seen_role.after_use(backend.address, reported, used_us)
        self.closed_totals.client_parses += backend.state.cache.parses
        self.closed_totals.binds_hit += backend.state.cache.hits
        self.closed_totals.binds_missed += backend.state.cache.misses

    def note_catalog_change(self, of_password: bool) -> None:
        if of_password:
            self.client_counts.add(PASSWORD_CHANGES, 1)
        self.client_counts.add(CATALOG_CHANGES, 1)

    def totals(self) -> Totals:
        traffic, closed = self.traffic, self.closed_totals
        caches = [backend.state.cache for backend in self.backends.values()]
        return Totals(
            transactions=traffic.transactions.count,
            queries=traffic.query_count,
            leases=self.view.waits.count,
            logins=self.logins,
            bytes_sent=traffic.bytes_sent,
            bytes_received=traffic.bytes_received,
            errors=sum(traffic.errors.values()),
            transaction_us=traffic.transactions.total_us,
            query_us=traffic.queries.total_us,
            wait_us=self.view.waits.total_us,
            client_parses=closed.client_parses + sum(cache.parses for cache in caches),
            binds_hit=closed.binds_hit + sum(cache.hits for cache in caches),
            binds_missed=closed.binds_missed + sum(cache.misses for cache in caches),
        )

    def end_period(self) -> None:
        (start_us, before), self._period_start = self._period_start, (now_us(), self.totals())
        end_us, after = self._period_start
        self.period_us = end_us - start_us
        pairs = zip(astuple(after), astuple(before), strict=True)
        self.last_period = Totals(*(now - then for now, then in pairs))
