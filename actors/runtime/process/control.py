"""The operator's commands, whatever processes the pooler runs in."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection
from typing import Concatenate, ParamSpec, Protocol, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.process.local_commands import LocalCommands
from pgbaton.actors.runtime.process.restart_keys import without_restart_keys
from pgbaton.actors.runtime.stats.reports import Reports
from pgbaton.actors.runtime.trace.commands import TraceAction
from pgbaton.actors.topology.routing import database_for, is_among
from pgbaton.actors.topology.settings import Settings

_P = ParamSpec("_P")
_T = TypeVar("_T")
_POLL_S = 0.01


class OperatorState(Struct, frozen=True, kw_only=True):
    """What commands have left in force. Among the names of databases, EVERY stands for all."""

    paused: frozenset[str] = frozenset()
    disabled: frozenset[str] = frozenset()
    suspended: bool = False


class Processes(Protocol):
    """A daemon on its own, or the main process on behalf of its workers."""

    @property
    def settings(self) -> Settings: ...

    @property
    def reports(self) -> Reports: ...

    @property
    def state(self) -> OperatorState: ...

    async def set_state(self, state: OperatorState) -> None: ...

    async def configure(self, settings: Settings) -> None: ...

    async def reconnect(self, databases: Collection[str]) -> None: ...

    async def lent(self, database: str | None) -> int:
        """The backends that a pause waits for."""

    def removed_databases(self) -> Collection[str]:
        """Those known to have transactions to finish, though a reload has removed them."""

    async def run_in_each(
        self,
        command: Callable[Concatenate[LocalCommands, _P], Awaitable[_T]],
        *arguments: _P.args,
        **none: _P.kwargs,
    ) -> list[_T]:
        """In each process that has clients. Arguments go by position."""

    async def trace(self, action: TraceAction) -> list[str]: ...


class Control:
    """A `database` of None means all of them. Only `pause` waits for clients.

    A worker's console calls these methods in the main process, so their types must be encodable.
    """

    def __init__(self, processes: Processes) -> None:
        self._processes = processes
        self.reports = processes.reports

    @property
    def settings(self) -> Settings:
        return self._processes.settings

    async def configure(self, settings: Settings) -> list[str]:
        """Applies valid settings. Returns the changed keys that wait for a restart."""
        settings, waiting = without_restart_keys(settings, self.settings)
        await self._processes.configure(settings)
        return waiting

    async def state(self) -> OperatorState:
        return self._processes.state

    async def set_paused(self, name: str, on: bool) -> bool:
        """Returns whether that was a change, as do the next two."""
        state = self._processes.state
        return await self._set(replace(state, paused=_with(state.paused, name, on)))

    async def set_disabled(self, name: str, on: bool) -> bool:
        state = self._processes.state
        return await self._set(replace(state, disabled=_with(state.disabled, name, on)))

    async def set_suspended(self, on: bool) -> bool:
        return await self._set(replace(self._processes.state, suspended=on))

    async def _set(self, state: OperatorState) -> bool:
        before = self._processes.state
        await self._processes.set_state(state)
        return state != before

    def _names(self, database: str | None) -> set[str]:
        if database is None:
            # The wildcard's entry covers the databases that are made from it.
            removed = self._processes.removed_databases()
            return {*self.settings.pools, *self._processes.state.paused, *removed}
        if database_for(self.settings, database) is None:
            raise ControlError(f'No pool for database "{database}"', "3D000")
        return {database}

    async def pause(self, database: str | None) -> None:
        """Returns once no backend is lent out."""
        names, state = self._names(database), self._processes.state
        deadline = time.monotonic() + self.settings.general.shutdown_timeout / 1000
        await self._set(replace(state, paused=state.paused | names))
        while True:
            lent = await self._processes.lent(database)
            settings, paused = self.settings, self._processes.state.paused
            resumed = (name for name in names - paused if not is_among(settings, name, paused))
            if any(database_for(settings, name) for name in resumed):
                raise ControlError.resumed_early()
            if not lent:
                return
            if time.monotonic() >= deadline:
                text = f"{lent} backends are still in use after shutdown_timeout"
                raise ControlError(f"{text}; new requests wait until RESUME", "57014")
            await asyncio.sleep(_POLL_S)

    async def resume(self, database: str | None) -> None:
        """For all databases, it also ends a SUSPEND."""
        state = self._processes.state
        suspended = state.suspended and database is not None
        paused = state.paused - self._names(database)
        await self._set(replace(state, paused=paused, suspended=suspended))

    async def reconnect(self, database: str | None) -> None:
        await self._processes.reconnect(self._names(database))

    async def drain(self, name: str) -> int:
        """Closes the idle backends of a paused database. Returns 0 once it has none at all."""
        return sum(await self._processes.run_in_each(LocalCommands.drain, name))

    async def count_outdated(self, name: str) -> int:
        """The backends that are closing, or will be when they come back."""
        return sum(await self._processes.run_in_each(LocalCommands.count_outdated, name))

    async def count_unflushed(self) -> int:
        """The connections whose output a SUSPEND has yet to write."""
        return sum(await self._processes.run_in_each(LocalCommands.count_unflushed))

    async def kill(self, name: str) -> None:
        await self._processes.run_in_each(LocalCommands.kill, name)

    async def kill_client(self, number: int) -> bool:
        """Returns whether there was such a client."""
        return any(await self._processes.run_in_each(LocalCommands.kill_client, number))

    async def flush_logins(self, user: str | None) -> None:
        """Forgets what PostgreSQL has said about one user, or about all."""
        await self._processes.run_in_each(LocalCommands.flush_logins, user)

    async def trace(self, action: TraceAction) -> list[str]:
        """Returns the files concerned, one for each process."""
        return await self._processes.trace(action)


def _with(names: frozenset[str], name: str, present: bool) -> frozenset[str]:
    return names | {name} if present else names - {name}
