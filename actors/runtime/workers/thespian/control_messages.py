"""What the main process and the Thespian actors say to each other, as msgspec bytes.

The tags stay as they are, since the nodes of a cluster are restarted one at a time.
"""

from pathlib import Path

import msgspec
from msgspec import Struct

from pgbaton.actors.runtime.base.views import CapView
from pgbaton.actors.runtime.workers.cluster_plan import Rules
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig

ADMIN = "admin"  # Among the pids of a `RunningActors`.
PACKET_LIMIT = 1 << 16  # Between the main process and the others.


class ActorConfig(Struct, frozen=True, kw_only=True):
    """What every actor knows. It holds no secret."""

    group: WorkerGroupConfig
    host: str
    admin_port: int
    hub_port: int


class ControlMessage(Struct, frozen=True, tag=True, array_like=True):
    pass


class Start(ControlMessage, frozen=True):
    """An actor's first message."""

    config: ActorConfig
    index: int  # Of a supervisor's worker.


class FromWorker(ControlMessage, frozen=True, tag="Mail"):
    holder: str
    frames: list[bytes]


class ToWorker(ControlMessage, frozen=True, tag="Reply"):
    holder: str
    envelopes: bytes


class Gone(ControlMessage, frozen=True):
    holder: str
    session: int  # Later sessions are its successor's.


class LeaderLock(Struct, frozen=True):
    """From the main process to its hub: this node holds the cluster's lock."""

    term: int  # Another for each time the lock is taken.
    until_us: int  # On this host's monotonic clock.
    server_time_s: int


class Leading(ControlMessage, frozen=True):
    node: str
    epoch: int
    rules: Rules
    caps: list[CapView]


class CancelForward(ControlMessage, frozen=True, tag="Errand"):
    """Between the main processes of two nodes."""

    origin: str
    destination: str
    nonce: bytes
    sealed: bytes  # An encrypted cancel request, or nothing to say that it has landed.


class RunningActors(ControlMessage, frozen=True):
    """To the main process, whenever all of them are running."""

    pids: dict[str, int]


class Logged(ControlMessage, frozen=True):
    logger: str
    level: int
    text: str


encode = msgspec.msgpack.encode
decode = msgspec.msgpack.Decoder(
    Start | FromWorker | ToWorker | Gone | Leading | CancelForward | RunningActors | Logged
).decode


def stop_file(group: WorkerGroupConfig) -> Path:
    """While this file exists, no worker is started."""
    return Path(group.folder, "stopping")
