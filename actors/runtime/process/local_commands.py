"""What the operator's commands do to the connections of one process."""

from pgbaton.actors import messages as m
from pgbaton.actors.pool.state import CLOSING, CONNECTING
from pgbaton.actors.runtime.auth.login_service import LoginService
from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.process.suspension import Suspension
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.routing import is_among

_KILLED = "database removed"
_FORCED = "admin forced disconnect"


class LocalCommands:
    """`Control` runs these in each process and adds up the results."""

    def __init__(
        self, runtime: Runtime, login_service: LoginService, suspension: Suspension
    ) -> None:
        self._runtime = runtime
        self._login_service = login_service
        self._suspension = suspension

    def _pools(self, name: str) -> list[PoolRuntime]:
        settings = self._login_service.settings
        return [
            each for each in self._runtime.pools.values() if is_among(settings, each.name, [name])
        ]

    async def count_unflushed(self) -> int:
        return self._suspension.unflushed()

    async def count_outdated(self, name: str) -> int:
        return sum(map(_outdated, self._pools(name)))

    async def drain(self, name: str) -> int:
        self._login_service.auth_queries.close_idle([name])
        other = self._runtime.other_generation
        lent_elsewhere = other.lent_by_old(name or None) if other else 0
        return lent_elsewhere + sum(map(self._drain, self._pools(name)))

    def _drain(self, pool: PoolRuntime) -> int:
        view = pool.view
        for backend in list(view.idle) if view.paused else ():
            self._runtime.system.tell(m.CloseIdle(pool.address, backend.number, "pause mode"))
        return sum(each.phase >= CONNECTING for each in view.backends.values())

    async def kill(self, name: str) -> None:
        self._login_service.auth_queries.close_idle([name])
        pools = set(self._pools(name))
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
                self._runtime.leases.logins_of(pool).check.flush()


def _outdated(pool: PoolRuntime) -> int:
    view = pool.view
    return sum(
        each.phase == CLOSING or (each.phase >= CONNECTING and each.epoch != view.epoch)
        for each in view.backends.values()
    )
