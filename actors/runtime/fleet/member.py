"""What a worker's daemon is given that a daemon on its own is not."""

import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pgbaton.actors.runtime.fleet.charter import Charter
from pgbaton.actors.runtime.fleet.peers import Peers, worker_name
from pgbaton.actors.topology import Seat


@dataclass(frozen=True)
class Member:
    charter: Charter
    index: int
    peers: Peers  # Its owner makes it listen, and closes it.
    listeners: Sequence[socket.socket]  # Every worker accepts on the same ones.

    @property
    def seat(self) -> Seat:
        return self.charter.seat(self.index)

    @property
    def folder(self) -> Path:
        return Path(self.charter.folder)

    @property
    def siblings(self) -> list[str]:
        """The peer names of the host's other workers."""
        return [worker_name(each) for each in range(self.charter.workers) if each != self.index]
