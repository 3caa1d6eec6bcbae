"""Records a live actor system, into memory and on request into files.

The system appends each delivery to its log, which is collected every few thousand messages. Both
destinations hold segments that each begin with a snapshot.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import RUNTIME, Address
from pgbaton.actors.runtime.base.mailbox import ActorSystem
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.tasks import in_slices
from pgbaton.actors.runtime.trace import format as layout
from pgbaton.actors.runtime.trace.snapshot import capture
from pgbaton.actors.runtime.trace.writer import RotatingWriter, create_private
from pgbaton.actors.topology.revision import Revision
from pgbaton.actors.topology.settings import General, Settings
from pgbaton.actors.topology.steps import Steps

_SEGMENTS = 2  # More would forget less at a time, and cost more snapshots.
_LOG_PER_ACTOR = 1024  # Or a crowd of clients would spend its time being captured.
_FLUSH_S = 0.5
# A log that fills faster than this is kept uncompressed: a busy pooler has no time to spare.
_BUSY_US = 400_000
_FULL_LOG_BYTES = 256 << 10  # Compressing it takes about a millisecond.
_PREPARE_ROUNDS = 3
_encode = msgspec.msgpack.encode


# A frame, or what makes it when it is wanted, which for most is never.
_Piece = bytes | Callable[[], bytes]


def _framed(piece: _Piece) -> bytes:
    return piece if isinstance(piece, bytes) else piece()


def _is_captured(actor: Actor) -> bool:
    return getattr(actor, "_recorded", None) is not None


class Recorder:
    def __init__(self, system: ActorSystem, seed: int, process: str = "main") -> None:
        self.system = system
        self.file: RotatingWriter | None = None
        self._header = layout.new_header(Settings(pools={}), seed, now_us(), process)
        self._entries: dict[str, msgspec.Raw] = {}  # Of `pools`, for the header.
        # Each starts with a file's opening.
        self._segments: deque[list[_Piece]] = deque()
        self._sizes: deque[int] = deque()
        self._snapshot_size = 0
        self._flushed_us = 0
        self._preparing: asyncio.Task[None] | None = None
        self._ticker: asyncio.TimerHandle | None = None
        system.on_log_full = self.flush

    def follow(self, revision: Revision) -> Steps[None]:
        for name in revision.entries:
            if (entry := revision.settings.pools.get(name)) is None:
                self._entries.pop(name, None)
            else:
                self._entries[name] = msgspec.Raw(_encode(layout.without_secrets(entry)))
            self._note(layout.EntryChanged(now_us(), name, self._entries.get(name)))
            yield
        self.configure(revision.settings.general)

    def _note(self, entry: layout.TraceEntry) -> None:
        self.system.note(entry)
        if self.system.packed_size > _FULL_LOG_BYTES and not self.system.running:
            self.flush()

    def configure(self, general: General) -> None:
        self._general = general
        self._header.settings = {"general": layout.without_secrets(general)}
        self.system.note(layout.Reconfigured(now_us(), self._header.settings))
        if self._ticker is None:
            self._tick()
        self._switch()

    def _switch(self) -> None:
        self.flush()
        if not self._general.flight_recorder_size:
            self._segments.clear()
            self._sizes.clear()
        if not (self._general.flight_recorder_size or self.file):
            self.system.recording = False
        elif not self.system.recording or (
            self._general.flight_recorder_size and not self._segments
        ):
            self.system.recording = True
            self.begin_segment()

    def _tick(self) -> None:
        self._ticker = asyncio.get_running_loop().call_later(_FLUSH_S, self._tick)
        self.flush()

    def spawned(self, address: Address) -> None:
        self.system.actors[address]._recorded = None
        if self.system.recording:
            self._note(layout.Spawn(now_us(), capture(self.system.actors[address])))

    def despawned(self, address: Address) -> None:
        if self.system.recording:
            self.system.note(layout.Despawn(now_us(), address))

    def flush(self) -> None:
        encoded = self.system.take_log()
        if not encoded:
            return
        busy, self._flushed_us = now_us() - self._flushed_us < _BUSY_US, now_us()
        if busy and self.file is None:
            self._keep(partial(layout.frame_of, encoded), len(encoded))
        else:
            frame = layout.frame_of(encoded)
            self._keep(frame, len(frame))
        segment_limit = max(
            self._general.flight_recorder_size // _SEGMENTS,
            2 * self._snapshot_size,
            _LOG_PER_ACTOR * len(self.system.actors),
        )
        if self._preparing is None and (self._must_rotate() or self._last_size() > segment_limit):
            self._preparing = asyncio.get_running_loop().create_task(self._prepare_segment())

    def _last_size(self) -> int:
        return self._sizes[-1] if self._sizes else 0

    def _must_rotate(self) -> bool:
        limit = max(self._general.trace_file_size, 2 * self._snapshot_size)
        return self.file is not None and not self.file.failure and self.file.size > limit

    def _keep(self, data: _Piece, size: int) -> None:
        if self.file is not None:
            self.file.write(_framed(data))
        if self._segments:
            self._segments[-1].append(data)
            self._sizes[-1] += size
            while len(self._sizes) > 1 and sum(self._sizes) > self._general.flight_recorder_size:
                self._segments.popleft()
                self._sizes.popleft()

    def _encoded(self, address: Address) -> object:
        actor = self.system.actors[address]
        if not _is_captured(actor):
            actor._recorded = msgspec.Raw(_encode(capture(actor)))
        return actor._recorded

    async def _prepare(self) -> None:
        """Captures actors a slice at a time. Only those that then change are captured again."""
        actors = self.system.actors
        async for address in in_slices(actors):
            if address != RUNTIME and address in actors:
                self._encoded(address)

    async def _prepare_segment(self) -> None:
        try:
            for _ in range(_PREPARE_ROUNDS):  # A reload changes many more while one round lasts.
                await self._prepare()
            self.begin_segment()
        finally:
            self._preparing = None

    def begin_segment(self, first_file: RotatingWriter | None = None) -> None:
        """Not from inside a delivery, when messages are in flight."""
        if not self.system.recording:
            return
        self.flush()
        # There may be tens of thousands, and few have changed since `_prepare`.
        states: list[Any] = [
            getattr(actor, "_recorded", None) or self._encoded(address)
            for address, actor in self.system.actors.items()
            if address != RUNTIME
        ]
        header = replace(
            self._header,
            settings=self._header.settings | {"pools": self._entries.copy()},
            start_us=now_us(),
            wall_us=time.time_ns() // 1000,
        )
        opening: _Piece = partial(layout.opening, header)
        snapshot: _Piece = partial(layout.frame, [layout.Snapshot(header.start_us, states, [])])
        # Unframed, it shares the state of every actor that has not changed since.
        self._snapshot_size = 0
        if first_file is not None or self.file is not None:
            opening, snapshot = _framed(opening), _framed(snapshot)
            self._snapshot_size = len(snapshot)
        if self._general.flight_recorder_size:
            self._segments.append([opening])
            self._sizes.append(0)
        if first_file is not None:
            self.file = first_file
            first_file.write(_framed(opening))
        elif self.file is not None and self._must_rotate():
            self.file.write(_framed(opening), in_new_file=True)
        self._keep(snapshot, self._snapshot_size)

    async def start_file(self, path: Path) -> None:
        """Raises OSError if the file cannot be made."""
        file = await asyncio.to_thread(RotatingWriter, path, self._general.trace_files_kept)
        await self._prepare()
        self.system.recording = True
        self.begin_segment(file)

    async def stop_file(self) -> RotatingWriter | None:
        self.flush()
        file, self.file = self.file, None
        self._switch()
        if file is not None:
            await asyncio.to_thread(file.close)
        return file

    async def dump(self, path: Path) -> None:
        self.flush()
        frames = [self._segments[0][0], *(data for each in self._segments for data in each[1:])]

        def write() -> None:
            with create_private(path) as file:
                file.writelines(map(_framed, frames))

        await asyncio.to_thread(write)

    async def close(self) -> None:
        await self.stop_file()
        if self._ticker is not None:
            self._ticker.cancel()
