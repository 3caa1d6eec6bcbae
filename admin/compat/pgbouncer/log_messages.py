"""The log messages of PgBouncer that people's tools match on."""

import logging
import time
from collections.abc import Sequence
from importlib.metadata import version

from pgbaton.actors import reasons
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.postgres.connector import Address, ConnectFailed, address_of
from pgbaton.actors.runtime.proxy.dialect import (
    BackendInfo,
    ClientInfo,
    Dialect,
    LoginInfo,
    PoolInfo,
    client_log,
    daemon_log,
    pool_log,
    server_log,
)
from pgbaton.actors.topology.endpoints import endpoints_of
from pgbaton.actors.topology.settings import General
from pgbaton.admin.compat.pgbouncer import RELEASE
from pgbaton.admin.compat.pgbouncer.errors import REASONS, reason_for
from pgbaton.protocol.startup import Startup


def _place(address: object) -> str:
    if not isinstance(address, tuple):
        return f"unix:{str(address).rpartition('.')[2]}"  # A socket's name ends with its port.
    return f"[{address[0]}]:{address[1]}" if ":" in address[0] else f"{address[0]}:{address[1]}"


def _prefix(handle: int, names: str, address: str, general: General) -> str:
    place = f"unix:{general.port}" if address == "unix" else address
    return f"C-{handle:#x}: {names}@{place}"


def _client(client: ClientInfo) -> str:
    pool = client.pool
    return _prefix(client.number, f"{pool.name}/{client.user}", client.address, pool.general)


def _login(general: General, login: LoginInfo, startup: Startup | None) -> str:
    names = f"{startup.database}/{startup.user}" if startup else "(nodb)/(nouser)"
    return _prefix(id(login), names, login.address, general)


def _server(pool: PoolInfo, handle: int, address: Address | None) -> str:
    place = _place(address or address_of(*endpoints_of(pool.database)[0]))
    return f"S-{handle:#x}: {pool.name}/{pool.credentials.server_user}@{place}"


def _log_attempt(who: str, database: str, user: str, tls: str, replication: str) -> None:
    text = "%s login attempt: db=%s user=%s tls=%s replication=%s"
    client_log.info(text, who, database, user, tls or "no", replication)


def _log_login(general: General, login: LoginInfo, startup: Startup) -> None:
    if general.log_client_connections:
        kind = "logical" if startup.logical else "physical" if startup.replication else "no"
        who = _login(general, login, startup)
        _log_attempt(who, startup.database, startup.user, login.tls, kind)


def _log_closing(log: logging.Logger, who: str, reason: str, age_s: float) -> None:
    log.info("%s closing because: %s (age=%ds)", who, REASONS.get(reason, reason), age_s)


def _log_error(who: str, text: str) -> None:
    client_log.warning("%s pooler error: %s", who, text)


class PgbouncerLog(Dialect):
    def listening(self, addresses: Sequence[str]) -> None:
        for address in addresses:
            daemon_log.info("listening on %s%s", "unix:" if address[0] in "/@" else "", address)
        daemon_log.info("process up: PgBouncer %s, pgbaton %s", RELEASE, version("pgbaton"))

    def login_ended(
        self, general: General, login: LoginInfo, startup: Startup | None, reason: str, kind: str
    ) -> None:
        if kind == "cancel" or (kind == "closed" and startup is None):
            return  # Such as a load balancer's check of the port.
        if startup is not None:
            _log_login(general, login, startup)
        if login.was_not_found and kind == "authentication":
            reason = "no such user"
        why = reasons.CLIENT_VANISHED if kind == "closed" else reason
        self.unpooled_left(general, login, startup, why)
        if general.log_pooler_errors and kind != "closed":
            _log_error(_login(general, login, startup), reason)

    def replication_began(self, pool: PoolInfo, login: LoginInfo, startup: Startup) -> None:
        _log_login(pool.general, login, startup)

    def console_opened(self, general: General, login: LoginInfo, startup: Startup) -> None:
        _log_login(general, login, startup)

    def unpooled_left(
        self, general: General, login: LoginInfo, startup: Startup | None, reason: str
    ) -> None:
        if general.log_client_disconnections:
            who = _login(general, login, startup)
            _log_closing(client_log, who, reason, time.monotonic() - login.since)

    def client_connected(self, client: ClientInfo) -> None:
        _log_attempt(_client(client), client.pool.name, client.user, client.tls, "no")

    def request_refused(self, client: ClientInfo, text: str) -> None:
        _log_error(_client(client), text)

    def client_failed(self, client: ClientInfo, sqlstate: str, text: str) -> None:
        _log_error(_client(client), text)

    def client_disconnected(self, client: ClientInfo) -> None:
        age_s = (now_us() - client.connected_us) / 1e6
        _log_closing(client_log, _client(client), client.leave_reason, age_s)

    def backend_opened(self, backend: BackendInfo, own_address: object) -> None:
        if backend.pool.general.log_client_connections:
            who = _server(backend.pool, backend.serial, backend.address)
            origin = f" (from {_place(own_address)})" if isinstance(own_address, tuple) else ""
            pool_log.info("%s new connection to server%s", who, origin)

    def backend_failed(self, pool: PoolInfo, failure: ConnectFailed, purpose: str = "") -> None:
        who, fault = _server(pool, id(failure), pool.last_server), failure.fault
        if fault.source == "server":
            pool_log.warning("%s server login failed: %s %s", who, fault.severity, fault.text)
        else:
            pool_log.warning("%s %s%s", who, purpose, failure.message)
        if pool.general.log_client_disconnections:
            age_s = pool.connect_timeout_s if failure.timed_out else 0
            _log_closing(server_log, who, reason_for(failure), age_s)

    def backend_closing(self, backend: BackendInfo, reason: str) -> None:
        pool = backend.pool
        if pool.general.log_client_disconnections:
            record = pool.view.backends.get(backend.number)
            age_s = (now_us() - record.opened_us) / 1e6 if record and record.opened_us else 0
            _log_closing(server_log, _server(pool, backend.serial, backend.address), reason, age_s)

    def overflow_used(self, pool: PoolInfo, waiter: ClientInfo | None) -> None:
        who = _client(waiter) if waiter else _server(pool, 0, pool.last_server)
        pool_log.warning("%s taking connection from reserve_pool", who)

    def cancel_not_forwarded(self, peer_id: int, problem: str, age_s: float) -> None:
        text = "cancel request for peer %d closing because: %s (age=%ds)"
        client_log.warning(text, peer_id, problem, age_s)

    def database_registered(self, name: str) -> None:
        pool_log.info("registered new auto-database: %s", name)

    def pool_collected(self, pool: PoolInfo) -> None:
        text = "cleaning up idle pool for user %s on db %s because: pool idle timeout"
        pool_log.info(text, pool.user.username, pool.name)
