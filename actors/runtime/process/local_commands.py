"""The levers of one process."""

from typing import TYPE_CHECKING

from pgbaton.actors import messages as m
from pgbaton.actors.pool.state import CLOSING, CONNECTING
from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.process.commands import Deed, Switch, Switches
from pgbaton.actors.runtime.process.suspension import Suspension
from pgbaton.actors.runtime.proxy.pool_runtime import Site
from pgbaton.actors.runtime.proxy.timeouts import TimeoutSweep
from pgbaton.actors.runtime.stats.sockets import listener_view, sockets_of
from pgbaton.actors.runtime.stats.views import NameView, SocketView
from pgbaton.actors.topology.routing import EVERY, is_among

if TYPE_CHECKING:
    from pgbaton.actors.runtime.process.daemon import Daemon

_KILLED = "database removed"
_FORCED = "admin forced disconnect"


class LocalLevers:
    """Implements `terms.Levers`."""

    def __init__(self, daemon: "Daemon", timeouts: TimeoutSweep) -> None:
        self._daemon = daemon
        self._host = daemon.host
        self._admission = daemon.admission
        self._suspension = Suspension(daemon.admission, timeouts)

    async def switches(self) -> Switches:
        return Switches(
            paused=frozenset(self._host.paused),
            disabled=self._admission.disabled,
            suspended=frozenset([EVERY] if self._suspension.in_force else []),
        )

    async def flip(self, switch: Switch, name: str, on: bool) -> bool:
        before = await self.switches()
        after = before.flipped(switch, name, on)
        if switch == "paused":
            self._host.set_paused([name], on)
        self.bar(after.disabled, after.suspended)
        return after != before

    def bar(self, disabled: frozenset[str], suspended: frozenset[str]) -> None:
        self._admission.disabled = disabled
        if suspended:
            self._suspension.begin()
        else:
            self._suspension.end()

    async def do(self, deed: Deed, database: str) -> int:
        settings = self._admission.settings
        sites = [s for s in self._host.sites.values() if is_among(settings, s.name, [database])]
        if deed == "count_unflushed":
            return self._suspension.unflushed()
        if deed != "count_outdated":
            self._admission.auth_queries.close_idle([database])
        if deed == "drain":
            lent = self._daemon.lent(database or None)  # Also by a process being replaced.
            return lent + sum(map(self._drain, sites))
        if deed == "kill":
            self._kill(set(sites))
        return sum(map(_outdated, sites))

    def _drain(self, site: Site) -> int:
        pool = site.pool
        for backend in list(pool.idle) if pool.paused else ():
            self._host.system.tell(m.CloseIdle(site.address, backend.number, "pause mode"))
        return sum(each.phase >= CONNECTING for each in pool.backends.values())

    def _kill(self, sites: set[Site]) -> None:
        self._host.tunnels.end(sites)
        for client in [each for each in self._host.clients.values() if each.site in sites]:
            if client.backend is not None:
                client.backend.state.in_doubt = True  # Not worth cleaning.
            client.fail("08P01", _KILLED)
        for site in sites:
            for backend in list(site.backends.values()):
                backend.broke(_KILLED)
            self._host.system.tell(m.Reconnect(site.address))  # For those still logging in.

    async def kill_client(self, number: int) -> bool:
        client, console = self._host.clients.get(number), self._admission.console
        if client is not None and not client.left:
            client.fail("08P01", _FORCED)
            return True
        for tunnel in self._host.tunnels.every():
            if tunnel.number == number:
                tunnel.ended.set()
                return True
        return console is not None and console.dismiss(number, _FORCED)

    async def flush_logins(self, user: str | None) -> None:
        self._admission.auth_queries.flush(user)
        async for site in in_slices(self._host.sites.values()):
            if user in (None, site.user.username):
                site.greeter.check.flush()

    async def sockets(self) -> list[SocketView]:
        found, console = await sockets_of(self._host), self._admission.console
        port = self._admission.settings.general.port
        listening = (each for each in self._daemon.listeners if each.fileno() >= 0)
        found += (listener_view(each, port) for each in listening)
        return found + (console.sockets() if console else [])

    async def names(self) -> list[NameView]:
        return self._host.servers.resolver.views()


def _outdated(site: Site) -> int:
    pool = site.pool
    return sum(
        each.phase == CLOSING or (each.phase >= CONNECTING and each.epoch != pool.epoch)
        for each in pool.backends.values()
    )
