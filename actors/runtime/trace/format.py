"""The records of a trace and their frames on disk: see docs/internals/trace-format.md."""

import struct
import time
import zlib
from importlib.metadata import version
from typing import Any, Final

import msgspec
from msgspec import Struct

from pgbaton.actors.messages import Address, Message
from pgbaton.actors.topology.settings import Section, Settings

MAGIC: Final = b"pgbaton trace\n"
VERSION: Final = 1
PREAMBLE: Final = MAGIC + VERSION.to_bytes(2)
FRAME_HEAD: Final = struct.Struct("!III")  # Size, checksum of the body, checksum of those two.
FRAME_LIMIT: Final = 256 << 20
RAISED: Final = -1  # In place of the number of a delivery's outputs.

# Every other text in the settings may be a secret or SQL, and is left out.
_SAFE_TEXT_KEYS = frozenset(
    ("username", "pool_mode", "statement_batching", "server_host", "server_database")
)


class Header(Struct, kw_only=True):
    version: int = VERSION
    release: str
    process: str
    start_us: int  # On the clock of the records...
    wall_us: int  # ...and as Unix time.
    seed: int
    settings: dict[str, Any]

    @property
    def is_whole(self) -> bool:
        """Whether pools and coordinators were all in the one process."""
        return self.process != "hub" and not self.process.startswith("worker-")


class ActorState(Struct, array_like=True):
    address: Address
    kind: str
    fields: dict[str, Any]


class TraceEntry(Struct, tag=True, array_like=True):
    now_us: int


class Snapshot(TraceEntry):
    actors: list[ActorState]
    in_flight: list[Message]


class Spawn(TraceEntry):
    actor: ActorState


class Despawn(TraceEntry):
    address: Address


class EntryChanged(TraceEntry):
    name: str
    entry: Any  # Of `pools`. None if it is gone.


class Reconfigured(TraceEntry):
    settings: dict[str, Any]  # Without "pools", those are the earlier ones with their changes.


class Step(TraceEntry):
    """One delivery, and what its receiver said."""

    message: Message
    outputs: list[Message]
    raised: bool = False


Record = Snapshot | Spawn | Despawn | EntryChanged | Reconfigured | Step


def _redacted(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_redacted(item) for item in value if not isinstance(item, str)]
    if not isinstance(value, dict):
        return value
    kept = {
        key: _redacted(item)
        for key, item in value.items()
        if item is not None and (key in _SAFE_TEXT_KEYS or not isinstance(item, str))
    }
    return kept | {"password": ""} if "pool_size" in kept and "username" in kept else kept


def without_secrets(section: Section) -> Any:
    """Of `general` or an entry of `pools`."""
    # Nested tables hold free text under keys that the user chose.
    tree = msgspec.to_builtins(section)
    return _redacted({key: value for key, value in tree.items() if not isinstance(value, dict)})


def new_header(settings: Settings, seed: int, now_us: int, process: str = "main") -> Header:
    return Header(
        release=version("pgbaton"),
        process=process,
        start_us=now_us,
        wall_us=time.time_ns() // 1000,
        seed=seed,
        settings={
            "general": without_secrets(settings.general),
            "pools": {name: without_secrets(entry) for name, entry in settings.pools.items()},
        },
    )


def frame(value: object) -> bytes:
    return frame_of(msgspec.msgpack.encode(value))


def frame_of(encoded: bytes) -> bytes:
    body = zlib.compress(encoded, 1)
    size, checksum = len(body), zlib.crc32(body)
    return FRAME_HEAD.pack(size, checksum, zlib.crc32(struct.pack("!II", size, checksum))) + body


def opening(header: Header) -> bytes:
    return PREAMBLE + frame(header)
