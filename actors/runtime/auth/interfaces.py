"""What logins need of the process that they run in."""

from collections.abc import Mapping
from typing import Protocol

from pgbaton.actors.caps.clients import ClientCounts
from pgbaton.actors.runtime.postgres.selection import Servers
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.dialect import Dialect
from pgbaton.actors.runtime.proxy.lease_driver import LeaseDriver
from pgbaton.actors.runtime.proxy.replication import Tunnels
from pgbaton.actors.runtime.proxy.route import Route
from pgbaton.actors.topology.revision import Revision
from pgbaton.actors.topology.routing import PoolKey


class RouteSource(Protocol):
    @property
    def revision(self) -> Revision: ...
    @property
    def pools_started(self) -> Mapping[str, int]: ...
    @property
    def pools_retired(self) -> Mapping[str, int]: ...
    def route(self, key: PoolKey) -> Route | None: ...
    def configured_route(self, key: PoolKey) -> Route | None: ...
    def dynamic_route(self, key: PoolKey) -> Route | None: ...
    def has_routes(self, database: str) -> bool: ...
    def is_paused(self, database: str) -> bool: ...


class LookupRuntime(Protocol):
    """For auth_query."""

    servers: Servers
    client_counts: ClientCounts
    dialect: Dialect

    @property
    def table(self) -> RouteSource: ...


class LoginRuntime(LookupRuntime, Protocol):
    tunnels: Tunnels
    leases: LeaseDriver

    @property
    def clients(self) -> Mapping[int, ClientConnection]: ...
    def add_client(self, client: ClientConnection) -> None: ...
