"""Reads a trace file a frame at a time."""

import functools
import operator
import zlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from pgbaton.actors.messages import RUNTIME, Message
from pgbaton.actors.runtime.trace import format as layout
from pgbaton.actors.runtime.trace.format import Header, Record, Snapshot, Step, TraceEntry


class TraceError(Exception):
    """The file cannot be read as a trace; the message says why."""


def message_types() -> list[type[Message]]:
    return Message.__subclasses__()


_ANY_MESSAGE: Any = functools.reduce(operator.or_, message_types())


def _naming_every_message(entry: type[TraceEntry], fields: list[Any]) -> Any:
    return msgspec.defstruct(entry.__name__, fields, bases=(entry,))


# msgspec decodes a tagged message only through a union that lists its type.
_STEP = _naming_every_message(Step, [("message", _ANY_MESSAGE), ("outputs", list[_ANY_MESSAGE])])
_SNAPSHOT = _naming_every_message(Snapshot, [("in_flight", list[_ANY_MESSAGE])])
_NOTE: Any = layout.Spawn | layout.Despawn | layout.EntryChanged | layout.Reconfigured
_ITEM: Any = _ANY_MESSAGE | _STEP | _SNAPSHOT | _NOTE
_ITEMS = msgspec.msgpack.Decoder(list[_ITEM | int])
_HEADER = msgspec.msgpack.Decoder(Header)


class TraceReader:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.position = 0
        self.truncated = False
        with self._open() as file:
            self.size = self.path.stat().st_size
            preamble = file.read(len(layout.PREAMBLE))
            if not preamble.startswith(layout.MAGIC):
                raise self._error("is not a pgbaton trace")
            found = int.from_bytes(preamble[len(layout.MAGIC) :])
            if found > layout.VERSION:
                raise self._error(
                    f"has format version {found}, which is newer than this release reads "
                    f"({layout.VERSION}); upgrade pgbaton"
                )
            header = self._next_frame(file, _HEADER)
            if header is None:
                raise self._error("is cut off before the end of its header")
            self.header: Header = header
            self._first_frame = file.tell()

    def _error(self, problem: str) -> TraceError:
        return TraceError(f"{self.path} {problem}")

    def _open(self) -> BinaryIO:
        try:
            return self.path.open("rb")
        except OSError as error:
            raise self._error(f"cannot be read: {error.strerror}") from None

    def _next_frame(self, file: BinaryIO, decoder: msgspec.msgpack.Decoder[Any]) -> Any:
        start = file.tell()
        head = file.read(layout.FRAME_HEAD.size)
        if len(head) < layout.FRAME_HEAD.size:
            self.truncated = bool(head)
            return None
        size, checksum, head_checksum = layout.FRAME_HEAD.unpack(head)
        if zlib.crc32(head[:8]) != head_checksum or size > layout.FRAME_LIMIT:
            raise self._error(f"is corrupt at byte {start}")
        body = file.read(size)
        if len(body) < size:
            self.truncated = True
            return None
        if zlib.crc32(body) != checksum:
            raise self._error(f"is corrupt in the frame at byte {start}")
        self.position = file.tell()
        try:
            return decoder.decode(zlib.decompressobj().decompress(body, layout.FRAME_LIMIT))
        except (zlib.error, msgspec.DecodeError, RecursionError) as error:
            problem = f"is corrupt or from a newer release, at byte {start}: {error}"
            raise self._error(problem) from None

    def __iter__(self) -> Iterator[Record]:
        with self._open() as file:
            file.seek(self._first_frame)
            while (items := self._next_frame(file, _ITEMS)) is not None:
                yield from self._records(items)

    def _records(self, items: list[Any]) -> Iterator[Record]:
        now_us = 0
        drain: list[tuple[Message, int]] = []
        rest = iter(items)
        for item in rest:
            if isinstance(item, Message):
                count = next(rest, None)
                if not isinstance(count, int):
                    raise self._error("is corrupt: a delivery has no count of outputs")
                drain.append((item, count))
                continue
            yield from self._steps(now_us, drain)
            drain = []
            if isinstance(item, int):
                now_us = item
            else:
                yield item
        yield from self._steps(now_us, drain)

    def _steps(self, now_us: int, drain: list[tuple[Message, int]]) -> Iterator[Step]:
        """The mailbox is first in, first out, so counts tell which delivery said what."""
        counts = [layout.RAISED - each if each <= layout.RAISED else each for _, each in drain]
        inputs = max(1, len(drain) - sum(counts))
        said = deque(message for message, _ in drain[inputs:])
        is_hub = self.header.process == "hub"
        for (message, recorded), count in zip(drain, counts, strict=True):
            raised, is_effect = recorded <= layout.RAISED, message.to == RUNTIME
            added = [said.popleft() for _ in range(min(count, len(said)))]
            # What leaves the hub is only an output here. A worker's trace has its delivery.
            if not (is_hub and (is_effect or str(message.to).startswith("pool/"))):
                # What the runtime or the supervisor adds is input, not output.
                yield Step(now_us, message, [] if raised or is_effect else added, raised)
