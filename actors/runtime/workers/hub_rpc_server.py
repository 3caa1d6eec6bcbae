"""Answers the main process's questions about the hub, and records the hub's trace.

Thespian owns the hub's thread, so this has an event loop in another. They take turns: this
one holds `turn` except while it waits for something to happen.
"""

import asyncio
import contextlib
import selectors
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from msgspec import Struct

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.mailbox import ActorSystem
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.ipc.rpc import MAIN, Rpc
from pgbaton.actors.runtime.trace.commands import TraceAction, TraceCommands
from pgbaton.actors.runtime.trace.recorder import Recorder
from pgbaton.actors.topology.settings import General

HUB = "hub"


class HubConfig(Struct, frozen=True):
    general: General  # Only its keys about traces are set.
    trace_file: str | None
    tracing: bool  # TRACE START is in force.


class _TakingTurns(selectors.DefaultSelector):
    def __init__(self, turn: threading.Lock) -> None:
        super().__init__()
        self._turn = turn

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        self._turn.release()
        try:
            return super().select(timeout)
        finally:
            self._turn.acquire()


class _HubRecorder(Recorder):
    def __init__(self, system: ActorSystem) -> None:
        super().__init__(system, 0, HUB)
        system.on_log_full = lambda: (
            None
        )  # Deliveries have no event loop, so only the timer flushes.

    async def _prepare(self) -> None:
        """The hub's few actors are captured in one go."""


class HubRpcServer:
    def __init__(self, folder: Path, system: ActorSystem) -> None:
        self.turn = threading.Lock()  # The hub holds it while it touches its actors.
        self._rpc = Rpc(folder, HUB)
        self._loop = asyncio.SelectorEventLoop(_TakingTurns(self.turn))
        self.recorder = _HubRecorder(system)
        self._traces = TraceCommands(self.recorder, f"-{HUB}")
        self._general: General | None = None

    def answer(self, verb: str, argument_type: Any, handler: Callable[[Any], object]) -> None:
        """Call before `open`. The handler runs in the server's thread."""

        async def handle(argument: object) -> object:
            return handler(argument)

        self._rpc.answer(verb, argument_type, handle)

    def open(self) -> None:
        threading.Thread(target=self._run, daemon=True).start()

    def tell_main(self, verb: str, argument: object) -> None:
        """Waits for no answer, and may be lost."""

        async def tell() -> None:
            with contextlib.suppress(ControlError):
                await self._rpc.call(MAIN, verb, argument, type(None))

        self._loop.call_soon_threadsafe(lambda: spawn(tell()))

    def _run(self) -> None:
        self.turn.acquire()
        self._rpc.answer("configure", HubConfig, self._configure)
        self._rpc.answer("trace", TraceAction, self._trace)
        self._rpc.answer("close", None, lambda _: self.recorder.close())
        self._loop.call_soon(self._rpc.listen)
        self._loop.run_forever()

    async def _configure(self, hub_config: HubConfig) -> bool:
        """Whether this was the first time."""
        before, self._general = self._general, hub_config.general
        if hub_config.general != before:
            self.recorder.configure(hub_config.general)
        if before is not None:
            return False
        try:
            if hub_config.trace_file is not None:
                await self.recorder.start_file(Path(hub_config.trace_file))
            elif hub_config.tracing:
                await self._trace("start")
        except (OSError, ControlError) as error:
            raise ControlError(f"the hub cannot record its trace: {error}", "58030") from None
        return True

    async def _trace(self, action: TraceAction) -> str:
        if self._general is None:
            raise ControlError("the hub is still starting")
        return str(await self._traces.run(action, self._general))
