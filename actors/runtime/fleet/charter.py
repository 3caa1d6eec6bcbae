"""What the processes of one host are told when they start. It holds no secret."""

import sys
from pathlib import Path

import msgspec
from msgspec import Struct

from pgbaton.actors.runtime.fleet.peers import worker_name
from pgbaton.actors.topology import Seat


class Charter(Struct, frozen=True, kw_only=True):
    folder: str  # Mode 0700; holds the Unix sockets.
    main_pid: int  # Every other process exits when this one does.
    workers: int
    node: str  # Unique in the cluster and for each start of the main process; no slash.
    worker_command: tuple[str, ...] = (sys.executable, "-m", "pgbaton.admin.worker")

    def seat(self, index: int) -> Seat:
        return Seat(f"{self.node}.{worker_name(index)}", index, self.workers)

    def command_for(self, index: int) -> list[str]:
        return [*self.worker_command, msgspec.json.encode(self).decode(), str(index)]

    def pid_file(self, index: int) -> Path:
        """Written by the supervisor, so that its successor can watch the same process."""
        return Path(self.folder, f"{worker_name(index)}.pid")
