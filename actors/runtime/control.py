"""What an operator's tools may ask of a running pooler, whatever processes it runs in."""

from collections.abc import Callable
from typing import Literal, Protocol

from pgbaton.actors.runtime.reports import views
from pgbaton.actors.settings import Settings

# Keys of `general`, and of `web`, that a running pooler cannot change.
RESTART_KEYS = ("host", "port", "backlog", "unix_socket_dir", "unix_socket_mode")
WEB_RESTART_KEYS = ("enabled", "host", "port")


class ControlError(Exception):
    """A command was refused or did not finish; the message says why."""

    def __init__(self, message: str, sqlstate: str = "55000") -> None:
        super().__init__(message)
        self.sqlstate = sqlstate


class Reports(Protocol):
    async def pools(self) -> list[views.PoolView]: ...
    async def caps(self) -> list[views.CapView]: ...
    async def clients(self) -> list[views.ClientView]: ...
    async def servers(self) -> list[views.ServerView]: ...
    async def waiters(self) -> list[views.WaiterView]: ...
    async def statements(self) -> list[views.StatementView]: ...


class Control(Protocol):
    """A `database` of None means all of them."""

    @property
    def settings(self) -> Settings: ...

    @property
    def reports(self) -> Reports: ...

    async def process(self) -> views.ProcessView: ...

    async def auth_queries(self) -> list[views.AuthQueryView]: ...

    async def configure(self, settings: Settings) -> list[str]:
        """Applies valid settings. Returns the changed keys that wait for a restart."""

    async def pause(self, database: str | None) -> None:
        """Returns once no backend is lent out."""

    async def resume(self, database: str | None) -> None: ...

    async def reconnect(self, database: str | None) -> None: ...

    async def trace(self, action: Literal["start", "stop", "dump"]) -> list[str]:
        """Returns the files concerned, one for each process."""

    def on_period(self, callback: Callable[[], None]) -> None:
        """Calls back at the end of each statistics period."""
