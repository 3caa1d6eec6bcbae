"""The commands of several workers: as the main process gives them, and as a console asks it to."""

from collections.abc import Awaitable, Callable

from msgspec.structs import asdict

from pgbaton.actors.runtime.base.views import NameView, SocketView
from pgbaton.actors.runtime.ipc.rpc import MAIN, Rpc
from pgbaton.actors.runtime.process.commands import Action, Commands, Switch, Switches
from pgbaton.actors.runtime.workers.desired_state import DesiredState
from pgbaton.actors.runtime.workers.worker_registry import WorkerRegistry

_PATIENCE_S = 30


def answer_commands(rpc: Rpc, commands: Commands) -> None:
    rpc.answer("switches", None, lambda *_: commands.switches())
    rpc.answer("flip", tuple[Switch, str, bool], lambda words, _: commands.flip(*words))
    rpc.answer("do", tuple[Action, str], lambda words, _: commands.do(*words))
    rpc.answer("kill_client", int, lambda number, _: commands.kill_client(number))
    rpc.answer("flush_logins", str | None, lambda user, _: commands.flush_logins(user))
    rpc.answer("sockets", None, lambda *_: commands.sockets())
    rpc.answer("names", None, lambda *_: commands.names())


class AllWorkersCommands:
    """Switches are part of the orders, so a new worker has them. Deeds concern only the present."""

    def __init__(
        self,
        running_workers: WorkerRegistry,
        desired: Callable[[], DesiredState],
        order: Callable[..., Awaitable[None]],
    ) -> None:
        self._running_workers = running_workers
        self._desired = desired
        self._order = order

    async def switches(self) -> Switches:
        desired = self._desired()
        return Switches(
            paused=desired.paused, disabled=desired.disabled, suspended=desired.suspended
        )

    async def flip(self, switch: Switch, name: str, on: bool) -> bool:
        before = await self.switches()
        after = before.flipped(switch, name, on)
        await self._order(**asdict(after))
        return after != before

    async def do(self, action: Action, database: str) -> int:
        return sum(
            await self._running_workers.demand("do", (action, database), int, starting=False)
        )

    async def kill_client(self, number: int) -> bool:
        return any(await self._running_workers.demand("kill_client", number, bool, starting=False))

    async def flush_logins(self, user: str | None) -> None:
        await self._running_workers.demand("flush_logins", user, type(None), starting=False)

    async def sockets(self) -> list[SocketView]:
        found = await self._running_workers.ask_all("sockets", list[SocketView])
        return [view for each in found.values() for view in each]

    async def names(self) -> list[NameView]:
        found = await self._running_workers.ask_all("names", list[NameView])
        return list({view.name: view for each in found.values() for view in each}.values())


class RemoteCommands:
    def __init__(self, rpc: Rpc) -> None:
        self._rpc = rpc

    async def switches(self) -> Switches:
        return await self._rpc.call(MAIN, "switches", None, Switches, (), _PATIENCE_S)

    async def flip(self, switch: Switch, name: str, on: bool) -> bool:
        return await self._rpc.call(MAIN, "flip", (switch, name, on), bool, (), _PATIENCE_S)

    async def do(self, action: Action, database: str) -> int:
        return await self._rpc.call(MAIN, "do", (action, database), int, (), _PATIENCE_S)

    async def kill_client(self, number: int) -> bool:
        return await self._rpc.call(MAIN, "kill_client", number, bool, (), _PATIENCE_S)

    async def flush_logins(self, user: str | None) -> None:
        await self._rpc.call(MAIN, "flush_logins", user, type(None), (), _PATIENCE_S)

    async def sockets(self) -> list[SocketView]:
        return await self._rpc.call(MAIN, "sockets", None, list[SocketView], (), _PATIENCE_S)

    async def names(self) -> list[NameView]:
        return await self._rpc.call(MAIN, "names", None, list[NameView], (), _PATIENCE_S)
