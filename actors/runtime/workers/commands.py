"""The levers of several workers: as the main process pulls them, and as a console asks it to."""

from collections.abc import Awaitable, Callable

from msgspec.structs import asdict

from pgbaton.actors.runtime.ipc.rpc import MAIN, Peers
from pgbaton.actors.runtime.process.commands import Deed, Levers, Switch, Switches
from pgbaton.actors.runtime.stats.views import NameView, SocketView
from pgbaton.actors.runtime.workers.desired_state import Orders
from pgbaton.actors.runtime.workers.worker_registry import Roster

_PATIENCE_S = 30


def answer_levers(peers: Peers, levers: Levers) -> None:
    peers.answer("switches", None, lambda *_: levers.switches())
    peers.answer("flip", tuple[Switch, str, bool], lambda words, _: levers.flip(*words))
    peers.answer("do", tuple[Deed, str], lambda words, _: levers.do(*words))
    peers.answer("kill_client", int, lambda number, _: levers.kill_client(number))
    peers.answer("flush_logins", str | None, lambda user, _: levers.flush_logins(user))
    peers.answer("sockets", None, lambda *_: levers.sockets())
    peers.answer("names", None, lambda *_: levers.names())


class FleetLevers:
    """Switches are part of the orders, so a new worker has them. Deeds concern only the present."""

    def __init__(
        self, roster: Roster, orders: Callable[[], Orders], order: Callable[..., Awaitable[None]]
    ) -> None:
        self._roster = roster
        self._orders = orders
        self._order = order

    async def switches(self) -> Switches:
        orders = self._orders()
        return Switches(paused=orders.paused, disabled=orders.disabled, suspended=orders.suspended)

    async def flip(self, switch: Switch, name: str, on: bool) -> bool:
        before = await self.switches()
        after = before.flipped(switch, name, on)
        await self._order(**asdict(after))
        return after != before

    async def do(self, deed: Deed, database: str) -> int:
        return sum(await self._roster.demand("do", (deed, database), int, starting=False))

    async def kill_client(self, number: int) -> bool:
        return any(await self._roster.demand("kill_client", number, bool, starting=False))

    async def flush_logins(self, user: str | None) -> None:
        await self._roster.demand("flush_logins", user, type(None), starting=False)

    async def sockets(self) -> list[SocketView]:
        found = await self._roster.survey("sockets", list[SocketView])
        return [view for each in found.values() for view in each]

    async def names(self) -> list[NameView]:
        found = await self._roster.survey("names", list[NameView])
        return list({view.name: view for each in found.values() for view in each}.values())


class RemoteLevers:
    def __init__(self, peers: Peers) -> None:
        self._peers = peers

    async def switches(self) -> Switches:
        return await self._peers.call(MAIN, "switches", None, Switches, (), _PATIENCE_S)

    async def flip(self, switch: Switch, name: str, on: bool) -> bool:
        return await self._peers.call(MAIN, "flip", (switch, name, on), bool, (), _PATIENCE_S)

    async def do(self, deed: Deed, database: str) -> int:
        return await self._peers.call(MAIN, "do", (deed, database), int, (), _PATIENCE_S)

    async def kill_client(self, number: int) -> bool:
        return await self._peers.call(MAIN, "kill_client", number, bool, (), _PATIENCE_S)

    async def flush_logins(self, user: str | None) -> None:
        await self._peers.call(MAIN, "flush_logins", user, type(None), (), _PATIENCE_S)

    async def sockets(self) -> list[SocketView]:
        return await self._peers.call(MAIN, "sockets", None, list[SocketView], (), _PATIENCE_S)

    async def names(self) -> list[NameView]:
        return await self._peers.call(MAIN, "names", None, list[NameView], (), _PATIENCE_S)
