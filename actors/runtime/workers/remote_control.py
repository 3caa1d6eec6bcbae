"""`Control` for all the workers, as the console in one of them has it."""

from collections.abc import Callable
from typing import TypeVar

from pgbaton.actors.runtime.ipc.methods import RemoteObject
from pgbaton.actors.runtime.ipc.rpc import MAIN, Rpc
from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.runtime.stats.reports import Reports
from pgbaton.actors.topology.settings import Settings

_T = TypeVar("_T")
_TIMEOUT_S = 120  # UPGRADE waits for a whole start.


class RemoteControl(RemoteObject):
    """Every command and report runs in the main process."""

    def __init__(self, rpc: Rpc, settings: Callable[[], Settings]) -> None:
        super().__init__(Control, self.call)
        self._rpc = rpc
        self._settings = settings
        self.reports = RemoteObject(Reports, self.call)

    @property
    def settings(self) -> Settings:
        return self._settings()

    async def call(self, verb: str, argument: object, kind: type[_T]) -> _T:
        # PAUSE may take as long as shutdown_timeout.
        timeout_s = _TIMEOUT_S + self.settings.general.shutdown_timeout / 1000
        return await self._rpc.call(MAIN, verb, argument, kind, (), timeout_s)
