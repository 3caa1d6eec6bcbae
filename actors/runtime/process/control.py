"""What an operator's tools may ask of a running pooler, whatever processes it runs in."""

from collections.abc import Callable
from typing import Literal, Protocol

from msgspec.structs import replace

from pgbaton.actors.runtime.base import views
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.process.commands import Commands
from pgbaton.actors.topology.routing import database_for
from pgbaton.actors.topology.settings import Settings

# Keys of `general`, and of `web`, that a running pooler cannot change.
RESTART_KEYS = (
    "host",
    "port",
    "backlog",
    "so_reuseport",
    "run_as_user",
    "pid_file",
    "daemon_pid_file",
    "unix_socket_group",
    "unix_socket_dir",
    "unix_socket_mode",
    "workers",
    "peer_id",
    "dialect",
)
WEB_RESTART_KEYS = ("enabled", "host", "port")


def check_database(settings: Settings, database: str | None) -> None:
    if database is not None and database_for(settings, database) is None:
        raise ControlError(f'No pool for database "{database}"', "3D000")


def without_restart_keys(new: Settings, old: Settings) -> tuple[Settings, list[str]]:
    """What a running pooler can take of `new`, and the changed keys that it cannot."""
    waiting = []
    for name, keys in (("general", RESTART_KEYS), ("web", WEB_RESTART_KEYS)):
        section = getattr(new, name)
        kept = {key: getattr(getattr(old, name), key) for key in keys}
        waiting += [f"{name}.{key}" for key in keys if getattr(section, key) != kept[key]]
        new = replace(new, **{name: replace(section, **kept)})
    if new.cluster != old.cluster:
        waiting.append("cluster")
    return replace(new, cluster=old.cluster), waiting


class Reports(Protocol):
    async def pools(self) -> list[views.PoolView]: ...
    async def caps(self) -> list[views.CapView]: ...
    async def clients(self) -> list[views.ClientView]: ...
    async def servers(self) -> list[views.ServerView]: ...
    async def waiters(self) -> list[views.WaiterView]: ...
    async def statements(self) -> list[views.StatementView]: ...
    async def inventory(self) -> views.Inventory: ...


class Control(Protocol):
    """A `database` of None means all of them."""

    @property
    def settings(self) -> Settings: ...

    @property
    def reports(self) -> Reports: ...

    @property
    def commands(self) -> Commands: ...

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
