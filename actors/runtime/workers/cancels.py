"""Takes a cancel request to the worker that has its client.

The process id in a client's key names the node and the worker that made it. That is only where to
look first: consoles and replication have keys of their own, and an upgrade keeps old ones.
"""

import asyncio
import contextlib
import secrets
import zlib
from collections.abc import Callable

from pgbaton.actors.runtime.auth.login_service import LoginService
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.ipc.rpc import MAIN, worker_name
from pgbaton.actors.runtime.workers.context import WorkerContext
from pgbaton.protocol.startup import CancelRequest

_NODE_BITS = 7
_OWN_BITS = 23  # Random, but for their remainder by the number of workers.


def node_tag(node: str) -> int:
    """Several nodes may have the same."""
    return zlib.crc32(node.encode()) % (1 << _NODE_BITS)


def node_tag_in(request: CancelRequest) -> int:
    return (request.process_id >> _OWN_BITS) % (1 << _NODE_BITS)


class Cancels:
    def __init__(self, worker: WorkerContext, login_service: LoginService) -> None:
        self._worker = worker
        self._login_service = login_service
        self._tag = node_tag(worker.group.node)
        worker.rpc.answer("cancel", CancelRequest, self._asked)

    def draw_process_id(self) -> int:
        workers = self._worker.group.workers
        own = secrets.randbelow((1 << _OWN_BITS) // workers) * workers + self._worker.index
        return self._tag << _OWN_BITS | own

    def forward(self, request: CancelRequest, done: Callable[[], None]) -> None:
        async def search() -> None:
            if not await self._at_siblings(request) and (cluster := self._worker.group.cluster):
                timeout_s = cluster.rules.margin_us / 1e6 + 1
                with contextlib.suppress(ControlError):
                    await self._worker.rpc.call(
                        MAIN, "cancel_elsewhere", request, type(None), timeout_s=timeout_s
                    )

        spawn(search()).add_done_callback(lambda _: done())

    async def _at_siblings(self, request: CancelRequest) -> bool:
        worker = self._worker
        # The owner answers when PostgreSQL has, or after its own connect_timeout.
        timeout_s = self._login_service.settings.general.connect_timeout / 1000 + 5
        maker = worker_name(request.process_id % (1 << _OWN_BITS) % worker.group.workers)
        rest = worker.siblings
        if node_tag_in(request) == self._tag and maker in rest:
            rest.remove(maker)
            with contextlib.suppress(ControlError):
                if await worker.rpc.call(maker, "cancel", request, bool, timeout_s=timeout_s):
                    return True
        return any(await worker.ask_siblings("cancel", request, bool, rest, timeout_s))

    async def _asked(self, request: CancelRequest, descriptors: list[int]) -> bool:
        landed = asyncio.Event()
        found = self._login_service.cancel_here(request, landed.set)
        if found:
            await landed.wait()
        return found
