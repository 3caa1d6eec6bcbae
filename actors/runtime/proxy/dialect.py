"""What the pooler says to clients and to the log. A dialect overrides it."""

import logging
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from pgbaton.actors.durations import spelt
from pgbaton.actors.messages import RefuseRequest
from pgbaton.actors.pool.view import ReadOnlyPool
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.postgres.connector import Address, ConnectFailed
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.proxy.refusals import refusal
from pgbaton.actors.topology.settings import Database, General, User
from pgbaton.protocol import wire
from pgbaton.protocol.causes import Cause
from pgbaton.protocol.startup import Startup

client_log = logging.getLogger("pgbaton.client")
daemon_log = logging.getLogger("pgbaton.daemon")
pool_log = logging.getLogger("pgbaton.pool")
server_log = logging.getLogger("pgbaton.server")


class Refusal(NamedTuple):
    sqlstate: str
    text: str
    is_fatal: bool = False  # Otherwise only the request fails.


class WaitLimit(NamedTuple):
    key: str
    sqlstate: str
    text: str
    is_for_logins: bool = False  # It counts from the connection, and only while no server answers.


# All that a dialect may read of the things that it speaks about.


class PoolInfo(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def label(self) -> str: ...
    @property
    def general(self) -> General: ...
    @property
    def database(self) -> Database: ...
    @property
    def user(self) -> User: ...
    @property
    def credentials(self) -> Credentials: ...
    @property
    def connect_timeout_s(self) -> float: ...
    @property
    def last_server(self) -> Address | None: ...
    @property
    def last_failure(self) -> ConnectFailed | None: ...
    @property
    def view(self) -> ReadOnlyPool: ...


class LoginInfo(Protocol):
    @property
    def address(self) -> str: ...
    @property
    def tls(self) -> str: ...
    @property
    def since(self) -> float: ...
    @property
    def was_not_found(self) -> bool: ...


class ClientInfo(Protocol):
    @property
    def pool(self) -> PoolInfo: ...
    @property
    def number(self) -> int: ...
    @property
    def user(self) -> str: ...
    @property
    def address(self) -> str: ...
    @property
    def tls(self) -> str: ...
    @property
    def connected_us(self) -> int: ...
    @property
    def leave_reason(self) -> str: ...


class BackendInfo(Protocol):
    @property
    def pool(self) -> PoolInfo: ...
    @property
    def number(self) -> int: ...
    @property
    def serial(self) -> int: ...
    @property
    def process_id(self) -> int: ...
    @property
    def address(self) -> Address: ...


class Dialect:
    """None of it runs for a query that succeeds."""

    # Besides `query_wait_timeout`, the limits that end a wait for a backend.
    wait_limits: tuple[WaitLimit, ...] = ()
    dual_stack = True  # Listening on `::` alone takes IPv4 too.

    def error(self, sqlstate: str, text: str, cause: Cause | None) -> tuple[str, str]:
        """The SQLSTATE and text that end a connection, given the native ones."""
        return sqlstate, text

    def fatal(self, sqlstate: str, text: str) -> bytes:
        return wire.error_response(sqlstate, text)

    def refusal(self, client: ClientInfo, refused: RefuseRequest) -> Refusal:
        """For a client that cannot have a backend."""
        failure, pool = client.pool.last_failure, client.pool.view
        is_permanent = refused.cause in ("connect_failed", "login_refused")
        if is_permanent and failure is not None and not failure.transient:
            # With no backend left, only a new login can help: with a new password, say.
            is_fatal = failure.is_refusal and not pool.open_count()
            return Refusal(*self.login_error(failure), is_fatal)
        is_full = failure is not None and failure.sqlstate == "53300"
        if failure and is_full and refused.detail == failure.message and not pool.open_count():
            # Waited for like a server that is away, but a connection limit may never give way.
            return Refusal(*self.login_error(failure))
        return Refusal(*refusal(refused.cause, refused.detail, refused.sqlstate))

    def failure_text(self, failure: ConnectFailed) -> str:
        """What `server_login_retry` repeats to clients. Empty for the failure's whole message."""
        return failure.fault.text

    def login_error(self, failure: ConnectFailed) -> tuple[str, str]:
        """For a client whose own backend could not be opened."""
        return failure.sqlstate or "08006", failure.fault.text or failure.message

    def lookup_error(self, failure: ConnectFailed) -> tuple[str, str]:
        """For a client, yet to prove itself, whose lookup could not reach the server."""
        return "08006", "PostgreSQL cannot be reached to look the user up; please try again later"

    def listening(self, addresses: Sequence[str]) -> None:
        for address in addresses:
            daemon_log.info("Running on %s", address)

    def login_ended(
        self,
        general: General,
        login: LoginInfo,
        startup: Startup | None,
        reason: str,
        kind: str,
    ) -> None:
        """`kind` is "cancel", "closed", or what the failure is counted as."""
        if general.log_pooler_errors and kind not in ("cancel", "closed"):
            who = f"[{startup.user}@{startup.database}] " if startup else ""
            client_log.warning("%slogin from %s failed: %s", who, login.address, reason)

    def client_connected(self, client: ClientInfo) -> None:
        client_log.info(
            "[%s #c%d] client connected from %s", client.pool.label, client.number, client.address
        )

    def replication_began(self, pool: PoolInfo, login: LoginInfo, startup: Startup) -> None:
        client_log.info("[%s] replication connection from %s", pool.label, login.address)

    def console_opened(self, general: General, login: LoginInfo, startup: Startup) -> None:
        client_log.debug("[%s@%s] %s connected", startup.user, startup.database, login.address)

    def unpooled_left(
        self, general: General, login: LoginInfo, startup: Startup, reason: str
    ) -> None:
        """A client of the console, or a replication connection."""
        who = f"[{startup.user}@{startup.database}] {login.address}"
        client_log.debug("%s disconnected: %s", who, reason)

    def request_refused(self, client: ClientInfo, text: str) -> None:
        pool_log.warning("[%s #c%d] %s", client.pool.label, client.number, text)

    def client_failed(self, client: ClientInfo, sqlstate: str, text: str) -> None:
        level = logging.DEBUG if sqlstate == "57P01" else logging.WARNING
        client_log.log(level, "[%s #c%d] %s", client.pool.label, client.number, text)

    def client_disconnected(self, client: ClientInfo) -> None:
        client_log.info(
            "[%s #c%d] client disconnected from %s, session=%s: %s",
            client.pool.label,
            client.number,
            client.address,
            spelt(now_us() - client.connected_us),
            client.leave_reason,
        )

    def backend_opened(self, backend: BackendInfo, own_address: object) -> None:
        """`own_address` is the name of our socket."""
        pool_log.info("[%s] opened backend pid=%d", backend.pool.label, backend.process_id)

    def backend_failed(self, pool: PoolInfo, failure: ConnectFailed, purpose: str = "") -> None:
        pool_log.warning("[%s] %s%s", pool.label, purpose, failure.message)

    def backend_closing(self, backend: BackendInfo, reason: str) -> None:
        label = backend.pool.label
        server_log.info("[%s] closing backend pid=%d: %s", label, backend.process_id, reason)

    def overflow_used(self, pool: PoolInfo, waiter: ClientInfo | None) -> None:
        pool_log.warning("[%s] taking connection from reserve_pool", pool.label)

    def cancel_not_forwarded(self, peer_id: int, problem: str, age_s: float) -> None:
        client_log.warning("could not forward a cancel request to peer %d: %s", peer_id, problem)

    def database_registered(self, name: str) -> None:
        """A name that only the pool `*` covers has come into use."""
        pool_log.debug('serving the database "%s" from the pool "*"', name)

    def pool_collected(self, pool: PoolInfo) -> None:
        pool_log.debug("[%s] retiring the idle pool", pool.label)


NATIVE = Dialect()
