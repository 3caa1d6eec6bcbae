"""What a process needs of the other workers, and of the other generation during an upgrade."""

from collections.abc import Sequence
from socket import socket
from typing import Protocol

from pgbaton.actors import messages as m
from pgbaton.actors.caps.clients import ClientCounts
from pgbaton.actors.runtime.cancel.keys import random_process_id
from pgbaton.actors.runtime.cancel.router import GenerationTargets, WorkerTargets
from pgbaton.actors.runtime.postgres.selection import BackendOwner
from pgbaton.actors.runtime.proxy.dropped_databases import Wanted
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.planner import WorkerId


class Siblings:
    """As it stands, this suits a process that has none. A worker has a subclass."""

    def __init__(
        self,
        worker_id: WorkerId | None = None,
        client_counts: ClientCounts | None = None,
        listeners: Sequence[socket] = (),
        cancel_targets: WorkerTargets | None = None,
    ) -> None:
        self.worker_id = worker_id
        self.client_counts = client_counts or ClientCounts()
        self.listeners = listeners
        self.cancel_targets = cancel_targets

    async def start(self) -> None:
        """Called before the first client is accepted."""

    def stop(self) -> None:
        """Called once the last backend is closed."""

    def draw_process_id(self) -> int:
        return random_process_id()

    def fair_share(self) -> int:
        """How many connections it may accept before it is clearly ahead of another worker."""
        return 1 << 30

    def send(self, message: m.Message) -> None:
        """Takes a message for an actor that is not in this process."""

    def hub_messages(self) -> int:
        """How many have gone to and come from the coordinators of another process."""
        return 0

    def transfer(self, effect: m.SendBackend | m.UnpackBackend) -> None:
        raise TypeError(f"only a worker can perform {type(effect).__name__}")

    async def borrow_client_key(self, pool: BackendOwner) -> None:
        """Gives the pool the SCRAM ClientKey that a client has shown to another worker."""

    def close_connections(self, wanted: Wanted) -> None:
        """Has the others close theirs to a database that is about to be dropped."""


class OtherGeneration(Protocol):
    async def claim(self, pool: PoolRuntime) -> str | None:
        """Waits for room to open a backend. Returns the reason if there is none."""

    def lent_by_old(self, database: str | None) -> int:
        """The backends there that a pause must wait for."""

    def cancel_targets(self) -> GenerationTargets: ...

    def stop(self) -> None: ...
