"""The commands of one process."""

from typing import TYPE_CHECKING

from pgbaton.actors import messages as m
from pgbaton.actors.pool.state import CLOSING, CONNECTING
from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.base.views import NameView, SocketView
from pgbaton.actors.runtime.process.commands import Action, Switch, Switches
from pgbaton.actors.runtime.process.suspension import Suspension
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.runtime.proxy.timeouts import TimeoutSweep
from pgbaton.actors.runtime.stats.sockets import listener_view, sockets_of
from pgbaton.actors.topology.routing import EVERY, is_among

if TYPE_CHECKING:
    from pgbaton.actors.runtime.process.daemon import Daemon

_KILLED = "database removed"
_FORCED = "admin forced disconnect"


class LocalCommands:
    """Implements `terms.Commands`."""

    def __init__(self, daemon: "Daemon", timeouts: TimeoutSweep) -> None:
        self._daemon = daemon
        self._runtime = daemon.runtime
        self._login_service = daemon.login_service
        self._suspension = Suspension(daemon.login_service, daemon.runtime, timeouts)

    async def switches(self) -> Switches:
        return Switches(
            paused=frozenset(self._runtime.paused),
            disabled=self._login_service.disabled,
            suspended=frozenset([EVERY] if self._suspension.in_force else []),
        )

    async def flip(self, switch: Switch, name: str, on: bool) -> bool:
        before = await self.switches()
        after = before.flipped(switch, name, on)
        if switch == "paused":
            self._runtime.set_paused([name], on)
        self.bar(after.disabled, after.suspended)
        return after != before

    def bar(self, disabled: frozenset[str], suspended: frozenset[str]) -> None:
        self._login_service.disabled = disabled
        if suspended:
            self._suspension.begin()
        else:
            self._suspension.end()

    async def do(self, action: Action, database: str) -> int:
        settings = self._login_service.settings
        pools = [s for s in self._runtime.pools.values() if is_among(settings, s.name, [database])]
        if action == "count_unflushed":
            return self._suspension.unflushed()
        if action != "count_outdated":
            self._login_service.auth_queries.close_idle([database])
        if action == "drain":
            lent = self._daemon.lent(database or None)  # Also by a process being replaced.
            return lent + sum(map(self._drain, pools))
        if action == "kill":
            self._kill(set(pools))
        return sum(map(_outdated, pools))

    def _drain(self, pool: PoolRuntime) -> int:
        view = pool.view
        for backend in list(view.idle) if view.paused else ():
            self._runtime.system.tell(m.CloseIdle(pool.address, backend.number, "pause mode"))
        return sum(each.phase >= CONNECTING for each in view.backends.values())

    def _kill(self, pools: set[PoolRuntime]) -> None:
        self._runtime.tunnels.end(pools)
        for client in [each for each in self._runtime.clients.values() if each.pool in pools]:
            if client.backend is not None:
                client.backend.state.in_doubt = True  # Not worth cleaning.
            client.fail("08P01", _KILLED)
        for pool in pools:
            for backend in list(pool.backends.values()):
                backend.broke(_KILLED)
            self._runtime.system.tell(m.Reconnect(pool.address))  # For those still logging in.

    async def kill_client(self, number: int) -> bool:
        client, console = self._runtime.clients.get(number), self._login_service.console
        if client is not None and not client.left:
            client.fail("08P01", _FORCED)
            return True
        for tunnel in self._runtime.tunnels.every():
            if tunnel.number == number:
                tunnel.ended.set()
                return True
        return console is not None and console.dismiss(number, _FORCED)

    async def flush_logins(self, user: str | None) -> None:
        self._login_service.auth_queries.flush(user)
        async for pool in in_slices(self._runtime.pools.values()):
            if user in (None, pool.user.username):
                pool.login_replies.check.flush()

    async def sockets(self) -> list[SocketView]:
        found, console = await sockets_of(self._runtime), self._login_service.console
        port = self._login_service.settings.general.port
        listening = (each for each in self._daemon.listeners if each.fileno() >= 0)
        found += (listener_view(each, port) for each in listening)
        return found + (console.sockets() if console else [])

    async def names(self) -> list[NameView]:
        return self._runtime.servers.resolver.views()


def _outdated(pool: PoolRuntime) -> int:
    view = pool.view
    return sum(
        each.phase == CLOSING or (each.phase >= CONNECTING and each.epoch != view.epoch)
        for each in view.backends.values()
    )
