"""The workers that the main process knows to be running, and calls to all of them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.processes import is_running
from pgbaton.actors.runtime.ipc.methods import signature_of
from pgbaton.actors.runtime.ipc.rpc import ProcessUnreachable, Rpc, worker_name

log = logging.getLogger("pgbaton.daemon")

_T = TypeVar("_T")


class WorkerRegistry:
    def __init__(self, rpc: Rpc, on_departure: Callable[[int], None]) -> None:
        self.rpc = rpc
        self.pids: dict[int, int] = {}  # By index.
        self.serving: set[int] = set()  # The pids of those that have finished starting.
        self._on_departure = on_departure

    def add(self, index: int, pid: int) -> None:
        if index in self.pids:
            self.serving.discard(self.pids[index])
            self._on_departure(index)
        self.pids[index] = pid

    def running(self) -> dict[int, int]:
        for index in [index for index, pid in self.pids.items() if not is_running(pid)]:
            self.serving.discard(self.pids.pop(index))
            self._on_departure(index)
        return dict(sorted(self.pids.items()))

    async def poll(
        self,
        verb: str,
        argument: object,
        kind: type[_T],
        timeout_s: float = 5,
        starting: bool = True,
        descriptors: Sequence[int] = (),
    ) -> dict[int, _T | ControlError]:
        """Each worker's answer or failure. One that has died meanwhile is left out."""

        async def ask(index: int) -> _T | ControlError:
            try:
                return await self.rpc.call(
                    worker_name(index), verb, argument, kind, descriptors, timeout_s
                )
            except ProcessUnreachable as error:
                await asyncio.sleep(0.05)  # A dying process closes its sockets first.
                return error
            except ControlError as error:
                return error

        asked = {i: pid for i, pid in self.running().items() if starting or pid in self.serving}
        answers = await asyncio.gather(*map(ask, asked))
        still = self.running()
        return {
            index: answer
            for (index, pid), answer in zip(asked.items(), answers, strict=True)
            if still.get(index) == pid
        }

    async def demand(
        self,
        verb: str,
        argument: object,
        kind: type[_T],
        timeout_s: float = 5,
        starting: bool = True,
        descriptors: Sequence[int] = (),
    ) -> list[_T]:
        """Raises the first failure, once every worker has had its turn."""
        found = []
        answers = await self.poll(verb, argument, kind, timeout_s, starting, descriptors)
        for answer in answers.values():
            if isinstance(answer, ControlError):
                raise answer
            found.append(answer)
        return found

    async def report(self, method: Callable[[Any], Awaitable[_T]]) -> dict[int, _T]:
        """Takes a method of `Reports`. A stuck worker must not blind the operator to the others."""
        verb, _, kind = signature_of(method)
        answers = await self.poll(verb, (), kind, timeout_s=2, starting=False)
        found = {}
        for index, answer in answers.items():
            if isinstance(answer, ControlError):
                log.warning("A report is incomplete: %s", answer)
            else:
                found[index] = answer
        return found
