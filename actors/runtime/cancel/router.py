"""Looks for a cancel request's client in each place where it may be, in order.

The requester's socket stays open until the cancel has reached PostgreSQL or cannot, so that it
never hits the client's next query. So each step returns only then, with whether it had the client.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.cancel.keys import node_tag, node_tag_in, worker_in
from pgbaton.actors.runtime.cancel.peer_group import PeerGroup
from pgbaton.actors.runtime.ipc.rpc import MAIN, Rpc, worker_name
from pgbaton.actors.runtime.proxy.dialect import Dialect
from pgbaton.actors.topology.settings import Settings
from pgbaton.protocol.startup import CancelRequest

# False if the key is none of its own, and then it does not call back.
LocalCancel = Callable[[CancelRequest, Callable[[], None]], bool]


class WorkerTargets(NamedTuple):
    """The way from one worker to the others, and through the main process to other nodes."""

    rpc: Rpc
    node: str
    workers: int
    node_timeout_s: float | None  # None outside a cluster.


class GenerationTargets(NamedTuple):
    """The way to the other generation of an upgrade."""

    rpc: Rpc
    processes: Sequence[str]


class CancelRouter:
    def __init__(
        self,
        settings: Settings,
        dialect: Dialect,
        local: Sequence[LocalCancel],
        workers: WorkerTargets | None,
        generation: Callable[[], GenerationTargets | None],
    ) -> None:
        self.peers = PeerGroup(settings, dialect)
        self._settings = settings
        self._local = local
        self._workers = workers
        self._generation = generation
        if workers is not None:
            self.answer_on(workers.rpc)

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        self.peers.configure(settings)

    def answer_on(self, rpc: Rpc) -> None:
        """Other processes ask only about this one's clients, so no request goes round."""
        rpc.answer("cancel", CancelRequest, self._in_this_process)

    def cancel(self, request: CancelRequest, done: Callable[[], None]) -> None:
        spawn(self._route(self.peers.as_issued(request))).add_done_callback(lambda _: done())

    async def _route(self, request: CancelRequest) -> None:
        for step in (
            self.peers.forward,
            self._in_this_process,
            self._in_other_generation,
            self._in_other_workers,
            self._on_other_nodes,
        ):
            if await step(request):
                return

    async def _in_this_process(self, request: CancelRequest) -> bool:
        landed = asyncio.Event()
        found = any(cancel(request, landed.set) for cancel in self._local)
        if found:
            await landed.wait()
        return found

    async def _in_other_generation(self, request: CancelRequest) -> bool:
        if (targets := self._generation()) is None:
            return False
        found = await self._ask(targets.rpc, targets.processes, request)
        return found or await self._in_this_process(request)  # It may have moved here meanwhile.

    async def _in_other_workers(self, request: CancelRequest) -> bool:
        if (targets := self._workers) is None:
            return False
        others = {worker_name(index) for index in range(targets.workers)} - {targets.rpc.name}
        is_from_here = node_tag_in(request) == node_tag(targets.node)
        maker = (
            others & {worker_name(worker_in(request, targets.workers))} if is_from_here else set()
        )
        found = await self._ask(targets.rpc, maker, request)
        return found or await self._ask(targets.rpc, others - maker, request)

    async def _on_other_nodes(self, request: CancelRequest) -> bool:
        """The last step, so nobody reports whether the client was there."""
        if (targets := self._workers) and (timeout_s := targets.node_timeout_s):
            with contextlib.suppress(ControlError):
                await targets.rpc.call(MAIN, "cancel_elsewhere", request, type(None), (), timeout_s)
        return False

    async def _ask(self, rpc: Rpc, processes: Iterable[str], request: CancelRequest) -> bool:
        # The owner answers when PostgreSQL has, or after its own connect_timeout.
        timeout_s = self._settings.general.connect_timeout / 1000 + 5
        return any(await rpc.call_each(processes, "cancel", request, bool, timeout_s))
