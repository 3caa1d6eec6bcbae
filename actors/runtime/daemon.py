"""The single-node daemon: listens, admits clients and hands them to the host."""

import asyncio
import hmac
import itertools
import logging
import secrets
import socket
from collections.abc import Callable

from pgbaton.actors.caps.clients import ClientCaps
from pgbaton.actors.runtime import custody, links
from pgbaton.actors.runtime.credentials import Credentials
from pgbaton.actors.runtime.handshake import Handshake
from pgbaton.actors.runtime.host import Host
from pgbaton.actors.runtime.io.listeners import StartError, open_listeners, remove_unix_socket
from pgbaton.actors.runtime.io.sockets import peer_of, tune
from pgbaton.actors.runtime.links import ClientLink
from pgbaton.actors.settings import Settings
from pgbaton.protocol import wire
from pgbaton.protocol.auth.passwords import Md5Hash, parse_secret
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.startup import CancelRequest, Startup
from pgbaton.protocol.values import shared

__all__ = ["Daemon", "StartError", "is_compiled"]

log = logging.getLogger("pgbaton.client")

_STOP_POLL_S = 0.01


def is_compiled() -> bool:
    return not links.__file__.endswith(".py")


class Daemon:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.host = Host(self._session_ended)
        self.client_caps = ClientCaps(settings)
        self._servers: list[asyncio.Server] = []
        self._numbers = itertools.count(1)
        self._by_process_id: dict[bytes, ClientLink] = {}
        self._peers: dict[int, str] = {}

    async def start(self) -> None:
        general = self.settings.general
        loop = asyncio.get_running_loop()
        listeners = open_listeners(general)
        self.host.configure(self.settings)
        for listener in listeners:
            unix = listener.family == socket.AF_UNIX
            serve = loop.create_unix_server if unix else loop.create_server
            log.info("Running on %s", listener.getsockname() if unix else _address(listener))
            backlog = general.backlog or general.max_connections
            self._servers.append(await serve(self._accept, sock=listener, backlog=backlog))
        log.info("Accepting connections")

    async def stop(self) -> None:
        for server in self._servers:
            server.close()
        remove_unix_socket(self.settings.general)
        for client in list(self.host.clients.values()):
            client.fail("57P01", "terminating connection due to administrator command")
        sites = self.host.sites.values()
        for backend in [backend for site in sites for backend in site.backends.values()]:
            custody.give_up(backend, "the pooler is stopping")
        for _ in range(int(self.settings.general.connect_timeout / 1000 / _STOP_POLL_S)):
            if not any(site.backends for site in sites):
                break
            await asyncio.sleep(_STOP_POLL_S)
        self.host.timers.stop()
        self.host.reactor.stop()

    def _accept(self) -> Handshake:
        return Handshake(self)

    # The handshake's gate.

    def opened(self, transport: asyncio.Transport) -> None:
        tune(transport, self.settings.general)

    def _check_room(self) -> None:
        if len(self.host.clients) >= self.settings.general.max_connections:
            raise wire.ProtocolError("sorry, too many clients already", "53300")

    def credentials_for(self, startup: Startup, transport: asyncio.Transport) -> Credentials | None:
        self._check_room()
        site = self.host.routes.get((startup.database, startup.user))
        if site is not None:
            return site.credentials
        # Challenged as the real users are, so that the method does not give a stranger away.
        pools = self.settings.pools
        database = pools.get(startup.database) or next(iter(pools.values()))
        md5 = any(isinstance(parse_secret(user.password), Md5Hash) for user in database.users[:1])
        return Credentials.of_nobody(startup.user, md5)

    def admit(self, startup: Startup, transport: asyncio.Transport, rest: bytes) -> None:
        self._check_room()
        self.client_caps.check(startup.database, startup.user)
        if startup.replication:
            raise wire.ProtocolError("replication connections are not supported", "0A000")
        general = self.settings.general
        site = self.host.routes[startup.database, startup.user]
        conversation = Conversation(
            shared(startup.settings),
            site.mode != "session",
            general.prepared_statements,
            general.message_size_to_be_stream,
        )
        conversation.hold(rest)
        key = self._new_key(32 if startup.minor_version >= 2 else 4)
        peer = peer_of(transport)
        client = ClientLink(next(self._numbers), key, site, transport, conversation)
        self._by_process_id[key[:4]] = client
        self._peers[client.number] = peer
        self.host.add_client(client)
        self.client_caps.count(site.name, startup.user, 1)
        if general.log_client_connections:
            log.info("[%s #c%d] client connected from %s", site.label, client.number, peer)
        client.regulate_reading()
        site.greeter.greet(client)

    def _new_key(self, secret_size: int) -> bytes:
        # Above any real process id, so that pg_cancel_backend() on it cannot hit a stranger.
        while (process_id := wire.int32(1 << 30 | secrets.randbits(30))) in self._by_process_id:
            pass
        return process_id + secrets.token_bytes(secret_size)

    def cancel(self, request: CancelRequest, done: Callable[[], None]) -> None:
        client = self._by_process_id.get((request.process_id & 0xFFFFFFFF).to_bytes(4))
        if client is not None and hmac.compare_digest(client.key[4:], request.secret):
            self.host.cancel(client, done)
        else:
            done()

    def ended(
        self, transport: asyncio.Transport, startup: Startup | None, reason: str, kind: str
    ) -> None:
        if kind not in ("cancel", "closed"):
            who = f"[{startup.user}@{startup.database}] " if startup else ""
            log.warning("%slogin from %s failed: %s", who, peer_of(transport), reason)

    def _session_ended(self, client: ClientLink) -> None:
        del self._by_process_id[client.key[:4]]
        self.client_caps.count(client.site.name, client.site.user.username, -1)
        peer = self._peers.pop(client.number)
        if self.settings.general.log_client_disconnections:
            label, reason = client.site.label, client.leave_reason
            log.info(
                "[%s #c%d] client disconnected from %s: %s", label, client.number, peer, reason
            )


def _address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
