"""Opens a backend for a site, on whichever of its hosts is up and of the right kind."""

import asyncio
import errno
import logging
import time
from collections.abc import Awaitable, Callable, Container
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.postgres import server_roles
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
from pgbaton.actors.runtime.postgres.race import STAGGER_S, Attempt, first_to_open, hang_up
from pgbaton.actors.runtime.postgres.resolver import Lookup, Resolver, system_lookup
from pgbaton.actors.runtime.tls.policy import ServerTls, server_tls
from pgbaton.actors.topology.endpoints import Endpoint, endpoints_of
from pgbaton.actors.topology.settings import Database, General, User
from pgbaton.protocol.wire import ProtocolError

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.pool_runtime import Site

log = logging.getLogger("pgbaton.server")

# This machine has run out of something, which says nothing about the server.
_LOCAL_ERRNOS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS, errno.EADDRNOTAVAIL)


@dataclass(frozen=True)
class Login:
    database: str
    credentials: Credentials
    parameters: dict[str, str]

    @classmethod
    def of(cls, site: "Site") -> "Login":
        database = site.database.server_database or site.name
        return cls(database, site.credentials, site.login_parameters)


@dataclass
class Destination:
    """Stands in for a site, for connections that belong to no pool."""

    general: General
    database: Database
    connect_timeout_s: float
    last_server: Address | None = None

    @property
    def tls(self) -> ServerTls | None:
        return server_tls(self.general, self.database)


def addresses_in_use(site: "Site") -> set[Address]:
    """Of the backends that are not already on their way out."""
    pool = site.pool
    return {
        link.address
        for number, link in site.backends.items()
        if not link.closing and number in pool.backends
        if pool.backends[number].epoch == pool.epoch
    }


def reconnect(site: "Site", kept: Container[Address]) -> m.Reconnect:
    """Closes the site's backends, except those at a `kept` address."""
    spared = tuple(number for number, link in site.backends.items() if link.address in kept)
    return m.Reconnect(site.address, spared)


def retire(site: "Site", reason: str, kept: Container[Address] = ()) -> None:
    log.warning("[%s] retiring the pool's backends: %s", site.label, reason)
    site.system.tell(reconnect(site, kept))


class Servers:
    def __init__(
        self, lookup: Lookup = system_lookup, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.resolver = Resolver(lookup, clock)
        self.health = Health(clock)
        self.borrow_client_key: Callable[[Site], Awaitable[None]] | None = None

    async def open(self, site: "Site", login: Login | None = None) -> OpenedBackend:
        """Tries each address at most once, as the site's user unless `login` says otherwise.

        Raises ConnectFailed. The backend is the caller's, and no pool or cap counts it.
        """
        if self.borrow_client_key is not None and not site.credentials.can_log_in:
            await self.borrow_client_key(site)
        opened = await first_to_open(self._attempts(site, login or Login.of(site)))
        site.last_server = opened.address
        exclusive = site.database.target_session_attrs in server_roles.EXCLUSIVE_TARGETS
        if exclusive and addresses_in_use(site) - {opened.address}:
            retire(site, "another server is the primary now")
        return opened

    async def open_unpooled(self, destination: Destination, login: Login) -> OpenedBackend:
        opened = await first_to_open(self._attempts(destination, login))
        destination.last_server = opened.address
        return opened

    def listed(self, site: "Site") -> dict[Address, tuple[Endpoint, str]]:
        """Every address that the site's hosts are known to have, with its host and its IP."""
        return {
            address_of(ip, endpoint.port): (endpoint, ip)
            for endpoint in endpoints_of(site.database)
            for ip in self.resolver.known(endpoint.host, site.general).addresses
        }

    def update(
        self, site: "Site", general: General, database: Database, user: User
    ) -> list[m.Message]:
        """Gives a site its new settings. Returns what closes the backends that they outdate."""
        before = set(endpoints_of(site.database))
        if site.update(general, database, user):
            return [m.Reconnect(site.address)]
        staying = before.intersection(endpoints_of(database))
        if staying == before:
            return []
        kept = {each for each, (endpoint, _) in self.listed(site).items() if endpoint in staying}
        return [reconnect(site, kept)]

    def _attempts(self, site: "Site | Destination", login: Login) -> list[Attempt]:
        candidates: list[tuple[Address, Attempt]] = []
        unresolved: list[Attempt] = []
        for endpoint in endpoints_of(site.database):
            answer = self.resolver.known(endpoint.host, site.general)
            for ip in answer.addresses:
                attempt = partial(self.attempt, site, login, endpoint, ip)
                candidates.append((address_of(ip, endpoint.port), attempt))
            if not answer.addresses:
                attempt = partial(self._resolve_and_attempt, site, login, endpoint)
                if answer.error:
                    unresolved.append(attempt)
                else:
                    candidates.append((endpoint, attempt))
        addresses = [address for address, _ in candidates]
        if site.last_server in addresses:
            database = site.database
            rotates = database.load_balance_hosts == "round-robin" and (
                database.target_session_attrs not in server_roles.EXCLUSIVE_TARGETS
                and "," in database.server_host
            )
            first = addresses.index(site.last_server) + rotates
            candidates = candidates[first:] + candidates[:first]
        candidates.sort(key=lambda candidate: self.health.is_doubted(candidate[0]))
        if candidates:
            site.last_server = candidates[0][0]  # So that logins under way together take turns.
        return [attempt for _, attempt in candidates] + unresolved

    async def _resolve_and_attempt(
        self, site: "Site | Destination", login: Login, endpoint: Endpoint
    ) -> OpenedBackend:
        answer = await self.resolver.resolve(endpoint.host, site.general)
        if not answer.addresses:
            message = f'could not resolve host name "{endpoint.host}": {answer.error}'
            raise ConnectFailed(message, transient=True, fault=Fault("dns"))
        return await first_to_open(
            partial(self.attempt, site, login, endpoint, ip) for ip in answer.addresses
        )

    async def attempt(
        self, site: "Site | Destination", login: Login, endpoint: Endpoint, ip: str
    ) -> OpenedBackend:
        address = address_of(ip, endpoint.port)
        if cause := self.health.resting_after(address):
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
                site.connect_timeout_s,
                site.tls,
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
            await _check_role(site, login, endpoint, opened)
        except BaseException:
            hang_up(opened)
            raise
        return opened


async def _check_role(
    site: "Site | Destination", login: Login, endpoint: Endpoint, opened: OpenedBackend
) -> None:
    target = site.database.target_session_attrs
    where = f'PostgreSQL at "{endpoint.host}", port {endpoint.port}'
    speaks_sql = login.parameters.get("replication") != "true"
    try:
        async with asyncio.timeout(site.connect_timeout_s):
            problem = await server_roles.mismatch(opened, target, speaks_sql)
    except (OSError, ProtocolError) as error:
        message = f"could not learn the role of {where}: {str(error) or 'timed out'}"
        raise ConnectFailed(message, transient=True) from None
    if problem:
        message = f"{where} does not match target_session_attrs {target}: {problem}"
        # Another login's settings can make a session read-only on a sound primary.
        if (
            not isinstance(site, Destination)
            and opened.address in addresses_in_use(site)
            and login == Login.of(site)
        ):
            retire(site, message)
        raise ConnectFailed(message, transient=True)
