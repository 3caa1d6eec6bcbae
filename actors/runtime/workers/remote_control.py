"""`Control` for the whole host, as a worker's console sees it: every call goes to main."""

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from pgbaton.actors.runtime.base import views
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.ipc.rpc import MAIN, Rpc
from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.runtime.trace.commands import TraceAction
from pgbaton.actors.runtime.workers.commands import RemoteCommands, answer_commands
from pgbaton.actors.topology.settings import Settings

_T = TypeVar("_T")
_PATIENCE_S = 120  # UPGRADE waits for a whole start.


def answer_plainly(rpc: Rpc, verb: str, kind: Any, run: Callable[[Any], Awaitable[Any]]) -> None:
    """For a verb that takes no descriptors."""
    rpc.answer(verb, kind, lambda argument, _: run(argument))


def answer_reports(rpc: Rpc, control: Control) -> None:
    def offer(source: object, verb: str) -> None:
        answer_plainly(rpc, verb, None, lambda _: getattr(source, verb)())

    for verb in ("pools", "caps", "clients", "servers", "waiters", "statements", "inventory"):
        offer(control.reports, verb)
    for verb in ("process", "auth_queries"):
        offer(control, verb)
    answer_commands(rpc, control.commands)


def answer_control(rpc: Rpc, control: Control) -> None:
    for verb in ("pause", "resume", "reconnect"):
        answer_plainly(rpc, verb, str | None, getattr(control, verb))
    answer_plainly(rpc, "trace", TraceAction, control.trace)


class RemoteControl:
    """Implements `control.Control` and `control.Reports`."""

    def __init__(self, rpc: Rpc, local: Control) -> None:
        self._rpc = rpc
        self._local = local
        self.reports = self
        self.commands = RemoteCommands(rpc)

    @property
    def settings(self) -> Settings:
        return self._local.settings

    async def call(self, verb: str, argument: object, kind: type[_T]) -> _T:
        # PAUSE may take as long as shutdown_timeout.
        timeout_s = _PATIENCE_S + self.settings.general.shutdown_timeout / 1000
        return await self._rpc.call(MAIN, verb, argument, kind, (), timeout_s)

    async def pools(self) -> list[views.PoolView]:
        return await self.call("pools", None, list[views.PoolView])

    async def caps(self) -> list[views.CapView]:
        return await self.call("caps", None, list[views.CapView])

    async def clients(self) -> list[views.ClientView]:
        return await self.call("clients", None, list[views.ClientView])

    async def servers(self) -> list[views.ServerView]:
        return await self.call("servers", None, list[views.ServerView])

    async def waiters(self) -> list[views.WaiterView]:
        return await self.call("waiters", None, list[views.WaiterView])

    async def statements(self) -> list[views.StatementView]:
        return await self.call("statements", None, list[views.StatementView])

    async def inventory(self) -> views.Inventory:
        return await self.call("inventory", None, views.Inventory)

    async def process(self) -> views.ProcessView:
        return await self.call("process", None, views.ProcessView)

    async def auth_queries(self) -> list[views.AuthQueryView]:
        return await self.call("auth_queries", None, list[views.AuthQueryView])

    async def configure(self, settings: Settings) -> list[str]:
        raise ControlError("only the main process changes the settings")

    async def pause(self, database: str | None) -> None:
        await self.call("pause", database, type(None))

    async def resume(self, database: str | None) -> None:
        await self.call("resume", database, type(None))

    async def reconnect(self, database: str | None) -> None:
        await self.call("reconnect", database, type(None))

    async def trace(self, action: TraceAction) -> list[str]:
        return await self.call("trace", action, list[str])

    def on_period(self, callback: Callable[[], None]) -> None:
        self._local.on_period(callback)
