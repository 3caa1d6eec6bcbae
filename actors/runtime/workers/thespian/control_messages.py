"""What the main process and the Thespian actors say to each other, as msgspec bytes."""

from pathlib import Path

import msgspec
from msgspec import Struct

from pgbaton.actors.runtime.stats.views import CapView
from pgbaton.actors.runtime.workers.cluster.plan import Rules
from pgbaton.actors.runtime.workers.group_config import Charter

ADMIN = "admin"  # Among the pids of a `Cast`.
PACKET_LIMIT = 1 << 16  # Between the main process and the others.


class Script(Struct, frozen=True, kw_only=True):
    """What every actor knows. It holds no secret."""

    charter: Charter
    host: str
    admin_port: int
    hub_port: int


class Note(Struct, frozen=True, tag=True, array_like=True):
    pass


class Cue(Note, frozen=True):
    """An actor's first message."""

    script: Script
    index: int  # Of a supervisor's worker.


class Mail(Note, frozen=True):
    """From a worker."""

    holder: str
    frames: list[bytes]


class Reply(Note, frozen=True):
    """To a worker."""

    holder: str
    letters: bytes


class Gone(Note, frozen=True):
    holder: str
    session: int  # Later sessions are its successor's.


class Proof(Struct, frozen=True):
    """From the main process to its hub: this node holds the cluster's lock."""

    term: int  # Another for each time the lock is taken.
    until_us: int  # On this host's monotonic clock.
    server_time_s: int


class Leading(Note, frozen=True):
    node: str
    epoch: int
    rules: Rules
    caps: list[CapView]


class Errand(Note, frozen=True):
    """Between the main processes of two nodes."""

    origin: str
    destination: str
    nonce: bytes
    sealed: bytes  # An encrypted cancel request, or nothing to say that it has landed.


class Cast(Note, frozen=True):
    """To the main process, whenever every part is filled."""

    pids: dict[str, int]


class Logged(Note, frozen=True):
    logger: str
    level: int
    text: str


encode = msgspec.msgpack.encode
decode = msgspec.msgpack.Decoder(
    Cue | Mail | Reply | Gone | Leading | Errand | Cast | Logged
).decode


def final_curtain(charter: Charter) -> Path:
    """While this file exists, no worker is started."""
    return Path(charter.folder, "stopping")
