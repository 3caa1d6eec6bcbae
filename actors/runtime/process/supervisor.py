"""Closes what a failed actor held and starts a successor. The rest of the daemon carries on."""

import asyncio
import logging
from typing import TYPE_CHECKING

from pgbaton.actors import messages as m
from pgbaton.actors.limits import RETAINER, arbiter_of
from pgbaton.actors.messages import Message
from pgbaton.actors.pool.actor import Pool
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.proxy import lease_steps
from pgbaton.actors.runtime.proxy.connections import ClientLink
from pgbaton.actors.runtime.proxy.pool_runtime import Site

if TYPE_CHECKING:
    from pgbaton.actors.runtime.process.runtime import Host

log = logging.getLogger("pgbaton.pool")

_DRAIN_POLL_S = 0.05


class Supervisor:
    def __init__(self, host: "Host") -> None:
        self.host = host

    def handle_failure(self, message: Message, error: Exception) -> None:
        log.error("handling %r failed", message, exc_info=error)
        # Actors are about to be replaced, which a trace can only show by a new snapshot.
        asyncio.get_running_loop().call_soon(self.host.recorder.begin_segment)
        address = message.to or getattr(message, "session", None) or getattr(message, "pool", "")
        if isinstance(address, int) and address in self.host.clients:
            self._drop_session(self.host.clients[address], message)
        elif isinstance(address, str) and address in self.host.system.actors:
            if address in self.host.sites:
                self._restart_pool(self.host.sites[address])
            else:
                self._restart_shared(address)

    def _drop_session(self, client: ClientLink, message: Message | None) -> None:
        session = self.host.system.actors.pop(client.number, None)
        held = {getattr(session, "backend", 0), getattr(message, "backend", 0)}
        client.fail("XX000", "internal error in the connection pooler")
        self.host.system.tell(m.Withdraw(client.site.address, client.number))
        for number in held & client.site.backends.keys():
            lease_steps.give_up(client.site.backends[number], "its session failed")
            self.host.system.tell(m.Checkin(client.site.address, number, False, client.number))
        self.host.end_session(client.number)

    def _restart_pool(self, site: Site) -> None:
        del self.host.system.actors[site.address]
        for client in [client for client in self.host.clients.values() if client.site is site]:
            self._drop_session(client, None)
        for backend in list(site.backends.values()):
            lease_steps.give_up(backend, "its pool failed")
        spawn(self._return_permits(site))
        key = (site.name, site.user.username)
        if self.host.routes.get(key) is site:
            messages = self.host.population.replace_pool(key)
            address = self.host.population.addresses[key]
            successor = self.host.add_site(address, site.general, site.database, site.user)
            successor.credentials = site.credentials
            successor.own_parameters = site.own_parameters
            # It must not open backends beside those that are still closing.
            for message in (m.SetPaused(address, True), *messages):
                self.host.system.tell(message)

    async def _return_permits(self, site: Site) -> None:
        while site.backends or site.connecting:
            await asyncio.sleep(_DRAIN_POLL_S)
        del self.host.sites[site.address]
        for address in sorted(self.host.population.caps_ever):
            self.host.system.tell(m.PoolGone(address, site.address))
        successor = self.host.routes.get((site.name, site.user.username))
        if successor is not None and not self.host.is_paused(site.name):
            self.host.system.tell(m.SetPaused(successor.address, False))

    def _restart_shared(self, address: str) -> None:
        """Books that cannot be trusted are rebuilt from nothing, once their backends are gone."""
        if address == RETAINER:
            self.host.system.tell(self.host.population.replace_retainer())
            return
        cap = address.removeprefix(arbiter_of(""))
        members = [
            site
            for site in self.host.sites.values()
            if isinstance(pool := self.host.system.actors.get(site.address), Pool)
            and any(
                cap in backend.permits or cap == backend.awaited_cap
                for backend in pool.backends.values()
            )
        ]
        for message in self.host.population.replace_cap(cap):
            self.host.system.tell(message)
        for site in members:
            self._restart_pool(site)
