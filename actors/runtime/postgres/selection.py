"""Opens a backend for a pool, on whichever of its hosts is up and of the right kind."""

import asyncio
import errno
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from pgbaton.actors.runtime.postgres import server_roles
from pgbaton.actors.runtime.postgres.client import hang_up
from pgbaton.actors.runtime.postgres.connector import (
    Address,
    ConnectFailed,
    Fault,
    OpenedBackend,
    address_of,
    open_backend,
)
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.postgres.health import Health
from pgbaton.actors.runtime.postgres.race import STAGGER_S, Attempt, first_to_open
from pgbaton.actors.runtime.postgres.resolver import Lookup, Resolver, system_lookup
from pgbaton.actors.runtime.tls.policy import ServerTls, server_tls
from pgbaton.actors.topology.endpoints import Endpoint, endpoints_of
from pgbaton.actors.topology.settings import Database, General, User
from pgbaton.protocol.wire import ProtocolError

# This machine has run out of something, which says nothing about the server.
_LOCAL_ERRNOS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS, errno.EADDRNOTAVAIL)


class BackendOwner(Protocol):
    """What opening a backend needs of its pool."""

    name: str
    label: str
    general: General
    database: Database
    user: User
    tls: ServerTls | None
    last_server: Address | None

    @property
    def connect_timeout_s(self) -> float: ...
    @property
    def credentials(self) -> Credentials: ...
    @property
    def server_database(self) -> str: ...
    @property
    def login_parameters(self) -> dict[str, str]: ...
    def addresses_in_use(self) -> set[Address]: ...
    def retire_backends(self, reason: str) -> None: ...


@dataclass(frozen=True)
class Login:
    database: str
    credentials: Credentials
    parameters: dict[str, str]

    @classmethod
    def of(cls, pool: BackendOwner) -> "Login":
        return cls(pool.server_database, pool.credentials, pool.login_parameters)


@dataclass
class Destination:
    """Stands in for a pool, for connections that belong to no pool."""

    general: General
    database: Database
    connect_timeout_s: float
    last_server: Address | None = None

    @property
    def tls(self) -> ServerTls | None:
        return server_tls(self.general, self.database)


class Servers:
    def __init__(
        self,
        lookup: Lookup = system_lookup,
        clock: Callable[[], float] = time.monotonic,
        borrow_client_key: Callable[[BackendOwner], Awaitable[None]] | None = None,
    ) -> None:
        self.resolver = Resolver(lookup, clock)
        self.health = Health(clock)
        self._borrow_client_key = borrow_client_key

    async def open(self, pool: BackendOwner, login: Login | None = None) -> OpenedBackend:
        """Tries each address at most once, as the pool's user unless `login` says otherwise.

        Raises ConnectFailed. The backend is the caller's, and no pool or cap counts it.
        """
        if self._borrow_client_key is not None and not pool.credentials.can_log_in:
            await self._borrow_client_key(pool)
        opened = await first_to_open(self._attempts(pool, login or Login.of(pool)))
        pool.last_server = opened.address
        exclusive = pool.database.target_session_attrs in server_roles.EXCLUSIVE_TARGETS
        if exclusive and pool.addresses_in_use() - {opened.address}:
            pool.retire_backends("another server is the primary now")
        return opened

    async def open_unpooled(self, destination: Destination, login: Login) -> OpenedBackend:
        opened = await first_to_open(self._attempts(destination, login))
        destination.last_server = opened.address
        return opened

    def listed(self, pool: BackendOwner) -> dict[Address, tuple[Endpoint, str]]:
        """Every address that the pool's hosts are known to have, with its host and its IP."""
        return {
            address_of(ip, endpoint.port): (endpoint, ip)
            for endpoint in endpoints_of(pool.database)
            for ip in self.resolver.known(endpoint.host, pool.general).addresses
        }

    def _attempts(self, pool: BackendOwner | Destination, login: Login) -> list[Attempt]:
        candidates: list[tuple[Address, Attempt]] = []
        unresolved: list[Attempt] = []
        for endpoint in endpoints_of(pool.database):
            answer = self.resolver.known(endpoint.host, pool.general)
            for ip in answer.addresses:
                attempt = partial(self.attempt, pool, login, endpoint, ip)
                candidates.append((address_of(ip, endpoint.port), attempt))
            if not answer.addresses:
                attempt = partial(self._resolve_and_attempt, pool, login, endpoint)
                if answer.error:
                    unresolved.append(attempt)
                else:
                    candidates.append((endpoint, attempt))
        addresses = [address for address, _ in candidates]
        if pool.last_server in addresses:
            database = pool.database
            rotates = database.load_balance_hosts == "round-robin" and (
                database.target_session_attrs not in server_roles.EXCLUSIVE_TARGETS
                and "," in database.server_host
            )
            first = addresses.index(pool.last_server) + rotates
            candidates = candidates[first:] + candidates[:first]
        candidates.sort(key=lambda candidate: self.health.failed_lately(candidate[0]))
        if candidates:
            pool.last_server = candidates[0][0]  # So that logins under way together take turns.
        return [attempt for _, attempt in candidates] + unresolved

    async def _resolve_and_attempt(
        self, pool: BackendOwner | Destination, login: Login, endpoint: Endpoint
    ) -> OpenedBackend:
        answer = await self.resolver.resolve(endpoint.host, pool.general)
        if not answer.addresses:
            message = f'could not resolve host name "{endpoint.host}": {answer.error}'
            raise ConnectFailed(message, transient=True, fault=Fault("dns"))
        return await first_to_open(
            partial(self.attempt, pool, login, endpoint, ip) for ip in answer.addresses
        )

    async def attempt(
        self, pool: BackendOwner | Destination, login: Login, endpoint: Endpoint, ip: str
    ) -> OpenedBackend:
        address = address_of(ip, endpoint.port)
        if cause := self.health.backing_off_after(address):
            raise ConnectFailed(
                cause.message, cause.sqlstate, cause.timed_out, transient=True, fault=cause.fault
            )
        began = time.monotonic()
        try:
            opened = await open_backend(
                *endpoint,
                login.database,
                login.credentials,
                login.parameters,
                pool.connect_timeout_s,
                pool.tls,
                ip=ip,
            )
        except ConnectFailed as failure:
            # A full server may be full only for this role or database.
            is_away = failure.transient and failure.sqlstate != "53300"
            if is_away and failure.errno not in _LOCAL_ERRNOS:
                self.health.failed(address, failure)
            raise
        except asyncio.CancelledError:
            if time.monotonic() - began >= STAGGER_S:
                self.health.failed(address, None)
            raise
        self.health.answered(address)
        opened = replace(opened, address=address)  # The kernel may spell it differently.
        try:
            await _check_role(pool, login, endpoint, opened)
        except BaseException:
            hang_up(opened)
            raise
        return opened


async def _check_role(
    pool: BackendOwner | Destination, login: Login, endpoint: Endpoint, opened: OpenedBackend
) -> None:
    target = pool.database.target_session_attrs
    where = f'PostgreSQL at "{endpoint.host}", port {endpoint.port}'
    speaks_sql = login.parameters.get("replication") != "true"
    try:
        async with asyncio.timeout(pool.connect_timeout_s):
            problem = await server_roles.mismatch(opened, target, speaks_sql)
    except (OSError, ProtocolError) as error:
        message = f"could not learn the role of {where}: {str(error) or 'timed out'}"
        raise ConnectFailed(message, transient=True) from None
    if problem:
        message = f"{where} does not match target_session_attrs {target}: {problem}"
        # Another login's settings can make a session read-only on a sound primary.
        if (
            not isinstance(pool, Destination)
            and opened.address in pool.addresses_in_use()
            and login == Login.of(pool)
        ):
            pool.retire_backends(message)
        raise ConnectFailed(message, transient=True)
