"""What a worker's daemon is given that a daemon on its own is not."""

import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pgbaton.actors.runtime.ipc.rpc import Rpc, worker_name
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig
from pgbaton.actors.topology.planner import WorkerId

_T = TypeVar("_T")


@dataclass(frozen=True)
class WorkerContext:
    group: WorkerGroupConfig
    index: int
    rpc: Rpc  # Its owner makes it listen, and closes it.
    listeners: Sequence[socket.socket]  # Every worker accepts on the same ones.

    @property
    def worker_id(self) -> WorkerId:
        return self.group.worker_id(self.index)

    @property
    def folder(self) -> Path:
        return Path(self.group.folder)

    def process_holding(self, holder: str) -> str | None:
        """The process name of a holder of permits, or None if it is on another node."""
        workers = range(self.group.workers)
        return next(
            (worker_name(i) for i in workers if self.group.worker_id(i).holder == holder), None
        )

    async def ask_siblings(
        self, verb: str, argument: object, result_type: type[_T], timeout_s: float = 5
    ) -> list[_T]:
        """The answers of those that gave one."""
        others = [worker_name(each) for each in range(self.group.workers) if each != self.index]
        return await self.rpc.call_each(others, verb, argument, result_type, timeout_s)
