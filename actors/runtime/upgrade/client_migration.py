"""Moves clients from a process of the old generation to those of the new."""

import logging
import os
from contextlib import suppress

from msgspec import Struct

from pgbaton.actors.runtime.auth.identity import Identity
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.ipc.rpc import MAX_DESCRIPTORS, ProcessUnreachable, Rpc
from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.route import Route
from pgbaton.actors.runtime.upgrade import packing
from pgbaton.actors.runtime.upgrade.packing import PackedClient
from pgbaton.actors.topology.routing import database_for
from pgbaton.protocol import wire

log = logging.getLogger("pgbaton.client")

_BYTES_A_CALL = 16 << 20
_TIMEOUT_S = 60


class PoolUser(Struct, frozen=True):
    """A pool's user, with the SCRAM ClientKey or the password that a login revealed, if any."""

    database: str
    user: str
    client_key: bytes
    lent_password: str = ""

    def __repr__(self) -> str:
        return f"<PoolUser {self.user}@{self.database}>"


def _pool_user(pool: PoolRuntime, user: str) -> PoolUser:
    return PoolUser(pool.name, user, pool.credentials.client_key, pool.credentials.lent_password)


class ClientMigration:
    def __init__(self, daemon: Daemon, rpc: Rpc) -> None:
        self._login_service = daemon.login_service
        self._identities = daemon.login_service.identities
        self._runtime = daemon.runtime
        self._keys = daemon.cancel_keys
        self._rpc = rpc
        self._announced: set[tuple[str, PoolUser]] = set()
        self._staying: set[bytes] = set()  # The keys of clients that were turned away.
        self._calls = 0
        self._holding = False
        self.in_transit = 0
        rpc.answer("introduce", list[PoolUser], self._start_pools)
        rpc.answer_with_descriptors("adopt", list[PackedClient], self._adopt_all)

    async def send_some(self, recipients: list[str]) -> None:
        """Sends some of those who are between transactions."""
        self._calls += 1
        recipient = recipients[(self._calls + os.getpid()) % len(recipients)]
        candidates = [
            client
            for client in self._runtime.clients.values()
            if not client.tls and client.key not in self._staying
        ]
        users = {_pool_user(client.pool, client.user) for client in candidates}
        for pool in self._runtime.table.serving_pools():
            key = pool.name, pool.user.username
            if pool.credentials.client_key and self._identities.identify(*key).is_in_config:
                users.add(_pool_user(pool, pool.user.username))
        if new_users := [each for each in users if (recipient, each) not in self._announced]:
            await self._rpc.call(recipient, "introduce", new_users, type(None), (), _TIMEOUT_S)
            self._announced.update((recipient, each) for each in new_users)
        self._holding = True
        ready = [client for client in candidates if self._hold(client)]
        leaving, size = [], 0
        for client in ready[: min(MAX_DESCRIPTORS, -(-len(ready) // len(recipients)))]:
            leaving.append(client)
            size += client.conversation.named_bytes + client.conversation.held_size
            if size > _BYTES_A_CALL:
                break
        if leaving:
            await self._send(leaving, recipient)

    def _hold(self, client: ClientConnection) -> bool:
        """Keeps it from starting another transaction here. Returns whether it can go now."""
        movable = packing.client_can_move(client)
        if not (movable or client.holds_lease()):
            _release(client)
        else:
            client.held_back = client.logged_in
        return movable

    def release_all(self) -> None:
        """For when there is nobody to send them to."""
        if self._holding:
            self._holding = False
            for client in list(self._runtime.clients.values()):
                _release(client)

    async def _send(self, leaving: list[ClientConnection], recipient: str) -> None:
        packed = [packing.pack_client(client) for client in leaving]
        routes = [client.route for client in leaving]
        descriptors = [client.transport.detach() for client in leaving]
        for client in leaving:
            client.leave("it moves to the upgraded process")
        self.in_transit = len(leaving)
        try:
            taken = await self._rpc.call(
                recipient, "adopt", packed, list[bool], descriptors, _TIMEOUT_S
            )
        except ProcessUnreachable as error:
            # It may have run some of their input, which must not run twice.
            log.error(
                "%d clients were lost on their way to the new process: %s", len(leaving), error
            )
            taken = [True] * len(leaving)
        except ControlError as error:
            log.warning("The new process turned %d clients away: %s", len(leaving), error)
            taken = [False] * len(leaving)
        self.in_transit = 0
        for each, route, descriptor, gone in zip(packed, routes, descriptors, taken, strict=True):
            is_removed = self._runtime.table.route(route.key) is not route  # By a reload meanwhile.
            if gone or is_removed or self._keys.knows(each.key):
                os.close(descriptor)
            else:
                self._staying.add(each.key)
                self._enter(route, each, descriptor)

    async def _start_pools(self, users: list[PoolUser]) -> None:
        for each in users:
            identity = self._identify(each)
            with suppress(wire.ProtocolError):  # Then the user's clients stay where they are.
                await identity.adopt(each.client_key, each.lent_password)
                identity.route()

    def _identify(self, user: PoolUser) -> Identity:
        """The old process does not say how the login was proven, and may have had other rules."""
        policy, who = self._login_service.policy, (user.database, user.user)
        database = database_for(self._login_service.settings, user.database)
        can_log_in = user.lent_password or (database and database.server_username)
        is_external = policy.authenticator_kinds and can_log_in
        identity = self._identities.identify(*who, "external" if is_external else "secret")
        if policy.ignores_names and not identity.is_in_config:
            return self._identities.identify(*who, "none")
        return identity

    async def _adopt_all(self, clients: list[PackedClient], descriptors: list[int]) -> list[bool]:
        # The kernel drops the last descriptors if we have no room for them.
        taken = [self._adopt(*pair) for pair in zip(clients, descriptors, strict=False)]
        return taken + [False] * (len(clients) - len(taken))

    def _adopt(self, client: PackedClient, descriptor: int) -> bool:
        login_service = self._login_service
        route = self._runtime.table.route((client.database, client.pool_user))
        if (
            route is not None
            and client.aliases
            == (route.settings.general.prepared_statements and route.settings.mode != "session")
            and not (login_service.stopping or self._keys.knows(client.key))
            and login_service.spare_descriptors() > 0
        ):
            try:
                self._enter(route, client, descriptor)
            except Exception:
                log.exception("internal error while taking a client over")
            return True
        os.close(descriptor)
        return False

    def _enter(self, route: Route, packed: PackedClient, descriptor: int) -> None:
        client = packing.unpack_client(
            self._runtime.leases, route, next(self._login_service.numbers), packed, descriptor
        )
        self._login_service.enter(client)
        client.look_at_input()


def _release(client: ClientConnection) -> None:
    if client.held_back:
        client.held_back = False
        if not client.holds_lease():
            client.look_at_input()
