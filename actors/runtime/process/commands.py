"""What can be switched, done and looked at. No step waits for clients, so none has a deadline."""

from typing import Literal, Protocol

from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors.runtime.base.views import NameView, SocketView

Switch = Literal["paused", "disabled", "suspended"]
Action = Literal["drain", "count_outdated", "kill", "count_unflushed"]


class Switches(Struct, frozen=True, kw_only=True):
    """The databases for which each switch is on. Only EVERY is ever suspended."""

    paused: frozenset[str] = frozenset()
    disabled: frozenset[str] = frozenset()
    suspended: frozenset[str] = frozenset()

    def flipped(self, switch: Switch, name: str, on: bool) -> "Switches":
        names = getattr(self, switch)
        return replace(self, **{switch: names | {name} if on else names - {name}})


class Commands(Protocol):
    async def switches(self) -> Switches: ...

    async def flip(self, switch: Switch, name: str, on: bool) -> bool:
        """Returns whether that was a change."""

    async def do(self, action: Action, database: str) -> int:
        """Returns how many connections the deed must still be waited for."""

    async def kill_client(self, number: int) -> bool:
        """Returns whether there was such a client."""

    async def flush_logins(self, user: str | None) -> None:
        """Forgets what PostgreSQL has said about one user, or about all."""

    async def sockets(self) -> list[SocketView]: ...

    async def names(self) -> list[NameView]: ...
