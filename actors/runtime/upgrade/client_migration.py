"""Moves clients from a process of the old generation to those of the new."""

import logging
import os

from msgspec import Struct

from pgbaton.actors.runtime.auth.login_service import Admission
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.ipc.rpc import MAX_DESCRIPTORS, Peers, PeerUnreachable
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.proxy.connections import ClientLink
from pgbaton.actors.runtime.proxy.pool_runtime import Site
from pgbaton.actors.runtime.upgrade import packing
from pgbaton.actors.runtime.upgrade.packing import PackedClient
from pgbaton.actors.topology.routing import database_for
from pgbaton.protocol import wire

log = logging.getLogger("pgbaton.client")

_BATCH_BYTES = 16 << 20
_TIMEOUT_S = 60


class Introduction(Struct, frozen=True):
    """A pool's user, with the SCRAM ClientKey or the password that a login revealed, if any."""

    database: str
    user: str
    client_key: bytes
    lent_password: str = ""

    def __repr__(self) -> str:
        return f"<Introduction of {self.user}@{self.database}>"


def _introduce(site: Site, user: str) -> Introduction:
    return Introduction(
        site.name, user, site.credentials.client_key, site.credentials.lent_password
    )


class Movers:
    def __init__(self, admission: Admission, peers: Peers) -> None:
        self._admission = admission
        self._host = admission.host
        self._peers = peers
        self._introduced: set[tuple[str, Introduction]] = set()
        self._staying: set[bytes] = set()  # The keys of clients that were turned away.
        self._batches = 0
        self._holding = False
        self.travelling = 0
        peers.answer("introduce", list[Introduction], self._meet)
        peers.answer("adopt", list[PackedClient], self._adopt_all)

    async def send_some(self, heirs: list[str]) -> None:
        """Sends a batch of those who are between transactions."""
        self._batches += 1
        heir = heirs[(self._batches + os.getpid()) % len(heirs)]
        candidates = [
            client
            for client in self._host.clients.values()
            if not client.tls and client.key not in self._staying
        ]
        people = {_introduce(client.site, client.user) for client in candidates}
        for key, site in self._host.routes.items():
            in_config = self._host.configured_site(key) or self._admission.role_for(*key)
            if site.credentials.client_key and in_config:
                people.add(_introduce(site, site.user.username))
        if strangers := [each for each in people if (heir, each) not in self._introduced]:
            await self._peers.call(heir, "introduce", strangers, type(None), (), _TIMEOUT_S)
            self._introduced.update((heir, each) for each in strangers)
        self._holding = True
        ready = [client for client in candidates if self._hold(client)]
        batch, size = [], 0
        for client in ready[: min(MAX_DESCRIPTORS, -(-len(ready) // len(heirs)))]:
            batch.append(client)
            size += client.conversation.named_bytes + client.conversation.held_size
            if size > _BATCH_BYTES:
                break
        if batch:
            await self._send(batch, heir)

    def _hold(self, client: ClientLink) -> bool:
        """Keeps it from starting another transaction here. Returns whether it can go now."""
        movable = packing.client_can_move(client)
        if not (movable or client.holds_lease()):
            _let_go(client)
        else:
            client.held_back = client.welcomed
        return movable

    def release_all(self) -> None:
        """For when there is nobody to send them to."""
        if self._holding:
            self._holding = False
            for client in list(self._host.clients.values()):
                _let_go(client)

    async def _send(self, batch: list[ClientLink], heir: str) -> None:
        packed = [packing.pack_client(client) for client in batch]
        sites = [client.site for client in batch]
        descriptors = [client.transport.detach() for client in batch]
        for client in batch:
            client.leave("it moves to the upgraded process")
        self.travelling = len(batch)
        try:
            taken = await self._peers.call(
                heir, "adopt", packed, list[bool], descriptors, _TIMEOUT_S
            )
        except PeerUnreachable as error:
            # It may have run some of their input, which must not run twice.
            log.error("%d clients were lost on their way to the new process: %s", len(batch), error)
            taken = [True] * len(batch)
        except ControlError as error:
            log.warning("The new process turned %d clients away: %s", len(batch), error)
            taken = [False] * len(batch)
        self.travelling = 0
        for each, site, descriptor, gone in zip(packed, sites, descriptors, taken, strict=True):
            if gone or site.pool.retired or self._admission.knows(each.key):
                os.close(descriptor)
            else:
                self._staying.add(each.key)
                self._settle(site, each, descriptor)

    async def _meet(self, people: list[Introduction], descriptors: list[int]) -> None:
        for each in people:
            site = self._host.configured_site((each.database, each.user))
            role = self._admission.role_for(each.database, each.user)
            directory = self._admission.auth_queries.directory_for(each.database)
            if site is not None:
                site.credentials.adopt_client_key(each.client_key)
                if not site.credentials.lent_password:  # One that was lent here is newer.
                    site.credentials.lend_password(each.lent_password)
            elif guest := self._guest(each):
                self._admission.default_site(each.database, guest)
            elif role is not None:
                role.adopt_client_key(each.client_key)
                self._admission.default_site(each.database, role)
            elif self._admission.policy.ignores_names:
                self._admission.default_site(each.database, Credentials.plain(each.user, ""))
            elif directory is not None:
                try:
                    account = await directory.find(each.user)
                except wire.ProtocolError:
                    continue  # It has been logged, and the user's clients stay where they are.
                if account is not None:
                    account.credentials.adopt_client_key(each.client_key)
                    directory.site_for(each.database, account)

    def _guest(self, person: Introduction) -> Credentials | None:
        """For a user whom PAM or LDAP let into a default pool."""
        database = database_for(self._admission.settings, person.database)
        if not (self._admission.policy.referee_kinds and database and database.default_pool_size):
            return None
        if not person.lent_password and database.server_username is None:
            return None
        site = self._host.routes.get((person.database, person.user))
        guest = Credentials.plain(person.user, "")
        guest.lend_password((site and site.credentials.lent_password) or person.lent_password)
        return guest

    async def _adopt_all(self, clients: list[PackedClient], descriptors: list[int]) -> list[bool]:
        # The kernel drops the last descriptors if we have no room for them.
        taken = [self._adopt(*pair) for pair in zip(clients, descriptors, strict=False)]
        return taken + [False] * (len(clients) - len(taken))

    def _adopt(self, client: PackedClient, descriptor: int) -> bool:
        admission = self._admission
        site = self._host.routes.get((client.database, client.pool_user))
        if (
            site is not None
            and client.aliases == (site.general.prepared_statements and site.mode != "session")
            and not (admission.stopping or admission.knows(client.key))
            and admission.spare_descriptors() > 0
        ):
            try:
                self._settle(site, client, descriptor)
            except Exception:
                log.exception("internal error while taking a client over")
            return True
        os.close(descriptor)
        return False

    def _settle(self, site: Site, packed: PackedClient, descriptor: int) -> None:
        client = packing.unpack_client(site, next(self._admission.numbers), packed, descriptor)
        self._admission.enter(client)
        client.look_at_input()


def _let_go(client: ClientLink) -> None:
    if client.held_back:
        client.held_back = False
        if not client.holds_lease():
            client.look_at_input()
