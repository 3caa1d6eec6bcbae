"""Runs the actors under the event loop: carries out their effects, and supervises them."""

import itertools
import logging
import time
from collections.abc import Callable

from pgbaton.actors import messages as m
from pgbaton.actors.messages import Message
from pgbaton.actors.pool import Pool
from pgbaton.actors.runtime import custody, teardown
from pgbaton.actors.runtime.connector import ConnectFailed, open_backend
from pgbaton.actors.runtime.links import BackendLink, ClientLink
from pgbaton.actors.runtime.refusals import refusal
from pgbaton.actors.runtime.site import Site
from pgbaton.actors.runtime.sockets import tune
from pgbaton.actors.runtime.system import ActorSystem
from pgbaton.actors.runtime.timers import Timers
from pgbaton.actors.session import Session
from pgbaton.actors.settings import Database, General, User
from pgbaton.protocol.relay.detached import refuse_request

log = logging.getLogger("pgbaton.pool")


class Host:
    def __init__(self, on_session_end: Callable[[ClientLink], None]) -> None:
        self.system = ActorSystem(self.perform, self.supervise, time.monotonic_ns)
        self.timers = Timers(self.system)
        self.on_session_end = on_session_end
        self.clients: dict[int, ClientLink] = {}
        self.sites: dict[str, Site] = {}  # By the address of their pool.
        self.routes: dict[tuple[str, str], Site] = {}  # By (database, user).
        self._incarnations = itertools.count(1)
        self._cancel_done: dict[int, Callable[[], None]] = {}

    def add_pool(self, name: str, general: General, database: Database, user: User) -> Site:
        address = f"pool/{next(self._incarnations)}/{user.username}@{name}"
        site = Site(self.system, address, name, general, database, user)
        self.sites[address] = self.routes[name, user.username] = site
        self.system.actors[address] = Pool(
            address, user.pool_size, general.query_wait_timeout * 1000, general.server_round_robin
        )
        return site

    def add_client(self, client: ClientLink) -> None:
        self.clients[client.number] = client
        self.system.actors[client.number] = Session(client.number, client.site.address)

    def cancel(self, client: ClientLink, done: Callable[[], None]) -> None:
        """Calls `done` once the cancel can no longer reach anything."""
        self._cancel_done[client.number] = done
        self.system.tell(m.CancelRequested(client.number))
        if self._cancel_done.pop(client.number, None):
            done()

    def perform(self, effect: Message) -> None:
        if type(effect) is m.Attach:
            client = self.clients[effect.session]
            client.attach(client.site.backends[effect.backend])
        elif type(effect) is m.SetTimer:
            self.timers.set(effect.actor, effect.at_us)
        elif type(effect) is m.RefuseRequest:
            self._refuse(self.clients[effect.session], *refusal(effect.cause, effect.detail))
        elif type(effect) is m.CancelQuery:
            done = self._cancel_done.pop(effect.session)
            custody.cancel_query(self.clients[effect.session], done)
        elif type(effect) is m.Reclaim:
            if effect.session in self.clients:
                custody.reclaim(self.clients[effect.session])
        elif type(effect) is m.EndSession:
            self._end_session(effect.session)
        elif type(effect) is m.OpenBackend:
            teardown.spawn(self._open(self.sites[effect.pool], effect.backend))
        elif type(effect) is m.CloseBackend:
            backend = self.sites[effect.pool].backends.get(effect.backend)
            if backend is not None:
                teardown.close(backend, effect.reason)
        else:
            raise TypeError(f"the host cannot perform {type(effect).__name__}")

    def _refuse(self, client: ClientLink, sqlstate: str, text: str) -> None:
        client.waiting = False
        if client.left:
            return
        if not client.welcomed:
            client.site.greeter.failed(client, sqlstate, text)
            return
        log.warning("[%s #c%d] %s", client.site.label, client.number, text)
        client.write(refuse_request(client.conversation, sqlstate, text))
        client.look_at_input()

    def _end_session(self, number: int) -> None:
        self.system.actors.pop(number, None)
        client = self.clients.pop(number, None)
        if client is not None:
            self.on_session_end(client)

    async def _open(self, site: Site, number: int) -> None:
        name = site.database.application_name
        try:
            opened = await open_backend(
                *site.select_server(),
                site.database.server_database or site.name,
                site.credentials,
                {"application_name": name} if name else {},
                site.connect_timeout_s,
            )
        except ConnectFailed as failure:
            log.warning("[%s] %s", site.label, failure.message)
            self.system.tell(m.OpenFailed(site.address, number, failure.timed_out, failure.message))
            return
        tune(opened.transport, site.general)
        site.backends[number] = backend = BackendLink(site, number, opened)
        site.greeter.backend_opened(backend.state.parameters)
        if site.address in self.system.actors:
            self.system.tell(m.BackendOpened(site.address, number))
        else:
            teardown.close(backend, "its pool is gone")

    def supervise(self, message: Message, error: Exception) -> None:
        """Closes what a failed actor held. The rest of the daemon carries on."""
        log.error("handling %r failed", message, exc_info=error)
        address = message.to or getattr(message, "session", None) or getattr(message, "pool", "")
        if isinstance(address, int) and address in self.clients:
            self._drop_session(self.clients[address], message)
        elif isinstance(address, str) and address in self.system.actors:
            self._restart_pool(self.sites[address])

    def _drop_session(self, client: ClientLink, message: Message | None) -> None:
        session = self.system.actors.pop(client.number, None)
        held = {getattr(session, "backend", 0), getattr(message, "backend", 0)}
        client.fail("XX000", "internal error in the connection pooler")
        self.system.tell(m.Withdraw(client.site.address, client.number))
        for number in held & client.site.backends.keys():
            custody.give_up(client.site.backends[number], "its session failed")
            self.system.tell(m.Checkin(client.site.address, number, False))
        self._end_session(client.number)

    def _restart_pool(self, site: Site) -> None:
        del self.system.actors[site.address]
        for client in [client for client in self.clients.values() if client.site is site]:
            self._drop_session(client, None)
        for backend in list(site.backends.values()):
            custody.give_up(backend, "its pool failed")
        self.add_pool(site.name, site.general, site.database, site.user)
