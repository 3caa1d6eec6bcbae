"""The operator's TRACE commands, which write only inside `trace_dir`."""

import asyncio
import itertools
import time
from pathlib import Path
from typing import Literal

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.trace.recorder import Recorder
from pgbaton.actors.topology.settings import General

TraceAction = Literal["start", "stop", "dump"]


class TraceCommands:
    def __init__(self, recorder: Recorder, suffix: str = "") -> None:
        self._recorder = recorder
        self._suffix = suffix
        self._numbers = itertools.count(1)
        self._one_at_a_time = asyncio.Lock()

    async def run(self, action: TraceAction, general: General) -> Path:
        async with self._one_at_a_time:
            try:
                return await self._run(action, general)
            except OSError as error:
                text = f"cannot write a trace in {general.trace_dir}: {error.strerror}"
                raise ControlError(text, "58030") from None

    async def _run(self, action: TraceAction, general: General) -> Path:
        recorder = self._recorder
        if action == "stop":
            file = await recorder.stop_file()
            if file is None:
                raise ControlError("no trace is being recorded")
            if file.failure:
                raise ControlError(f"{file.path} ended early: {file.failure}", "58030")
            return file.path
        if general.trace_dir is None:
            raise ControlError("set general.trace_dir first")
        stamp = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
        path = Path(general.trace_dir, f"pgbaton-{stamp}-{next(self._numbers)}{self._suffix}.trace")
        if action == "dump":
            if not general.flight_recorder_size:
                raise ControlError("the flight recorder is off (general.flight_recorder_size)")
            await recorder.dump(path)
        elif recorder.file is not None and not recorder.file.failure:
            raise ControlError(f"already recording to {recorder.file.path}")
        else:
            await recorder.stop_file()
            await recorder.start_file(path)
        return path
