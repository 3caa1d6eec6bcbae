"""Answers the main process's questions about the hub, and records the hub's trace.

Thespian owns the hub's thread, so the desk has an event loop in another. They take turns: the
desk holds `turn` except while it waits for something to happen.
"""

import asyncio
import contextlib
import selectors
import threading
from collections.abc import Callable, MutableMapping
from pathlib import Path
from typing import Any

from msgspec import Struct

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import Address, Message
from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.base.mailbox import ActorSystem
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.ipc.rpc import MAIN, Rpc
from pgbaton.actors.runtime.trace.commands import TraceAction, TraceCommands
from pgbaton.actors.runtime.trace.format import Step
from pgbaton.actors.runtime.trace.recorder import Recorder
from pgbaton.actors.topology.settings import General, Settings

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
    async def _prepare(self) -> None:
        """The hub's few actors are captured in one go."""


class HubRpcServer:
    def __init__(self, folder: Path) -> None:
        self.turn = threading.Lock()  # The hub holds it while it touches its actors.
        self._rpc = Rpc(folder, HUB)
        self._loop = asyncio.SelectorEventLoop(_TakingTurns(self.turn))
        # It delivers nothing, and only carries the actors and the log for the recorder.
        self._system = ActorSystem(Actor(), lambda message, error: None)
        self._system.actors = {}
        self._recorder = _HubRecorder(self._system, 0, HUB)
        self._traces = TraceCommands(self._recorder, f"-{HUB}")
        self._general: General | None = None
        self._actors: MutableMapping[Address, Actor] = {}

    def answer(self, verb: str, argument_type: Any, handler: Callable[[Any], object]) -> None:
        """Call before `open`. The handler runs in the desk's thread."""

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

    def look_at(self, actors: MutableMapping[Address, Actor]) -> None:
        """Call before each run of deliveries, so that new actors are recorded as they began."""
        known = self._system.actors
        if actors is not self._actors:
            self._actors = actors
            for address in known:
                self._recorder.despawned(address)
            known.clear()
        if len(known) != len(actors):
            for address in [each for each in known if each not in actors]:
                del known[address]
                self._recorder.despawned(address)
            for address in [each for each in actors if each not in known]:
                known[address] = actors[address]
                self._recorder.spawned(address)

    def delivered(self, now_us: int, message: Message, said: list[Message]) -> None:
        self._system.note(Step(now_us, message, said))

    def _run(self) -> None:
        self.turn.acquire()
        self._rpc.answer("brief", HubConfig, self._brief)
        self._rpc.answer("trace", TraceAction, self._trace)
        self._rpc.answer("close", None, lambda _: self._recorder.close())
        self._loop.call_soon(self._rpc.listen)
        self._loop.run_forever()

    async def _brief(self, hub_config: HubConfig) -> bool:
        """Whether this was the first briefing."""
        before, self._general = self._general, hub_config.general
        if hub_config.general != before:
            self._recorder.configure(Settings(general=hub_config.general, pools={}))
        if before is not None:
            return False
        try:
            if hub_config.trace_file is not None:
                await self._recorder.start_file(Path(hub_config.trace_file))
            elif hub_config.tracing:
                await self._trace("start")
        except (OSError, ControlError) as error:
            raise ControlError(f"the hub cannot record its trace: {error}", "58030") from None
        return True

    async def _trace(self, action: TraceAction) -> str:
        if self._general is None:
            raise ControlError("the hub is still starting")
        return str(await self._traces.run(action, self._general))
