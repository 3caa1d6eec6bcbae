"""A worker's daemon, joined to the actors and logins of the other workers."""

from pathlib import Path

from pgbaton.actors import messages as m
from pgbaton.actors.caps.clients import CLIENTS, LOGINS
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.cancel.keys import random_process_id
from pgbaton.actors.runtime.cancel.router import WorkerTargets
from pgbaton.actors.runtime.ipc.shared_counts import SharedClientCounts
from pgbaton.actors.runtime.postgres.credentials import use_salt_key
from pgbaton.actors.runtime.postgres.selection import BackendOwner
from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.runtime.process.siblings import Siblings
from pgbaton.actors.runtime.proxy.dialect import Dialect
from pgbaton.actors.runtime.proxy.dropped_databases import Wanted
from pgbaton.actors.runtime.workers.backend_transfer import BackendTransfers
from pgbaton.actors.runtime.workers.context import WorkerContext
from pgbaton.actors.runtime.workers.hub_connection import HubConnection, hub_socket_path
from pgbaton.actors.topology.planner import PoolKey
from pgbaton.actors.topology.settings import Settings

_CLIENT_KEY_TIMEOUT_S = 1.0


class WorkerServices(Siblings):
    def __init__(
        self, worker: WorkerContext, settings: Settings, trace_file: Path | None, dialect: Dialect
    ) -> None:
        group, rpc = worker.group, worker.rpc
        self._worker = worker
        self._counts = SharedClientCounts(worker.folder / "counts", worker.index, group.workers)
        use_salt_key(self._counts.common_secret)
        node_timeout_s = group.cluster.rules.margin_us / 1e6 + 1 if group.cluster else None
        cancel_targets = WorkerTargets(rpc, group.node, group.workers, node_timeout_s)
        super().__init__(worker.worker_id, self._counts, worker.listeners, cancel_targets)
        self.daemon = Daemon(settings, trace_file, dialect, self)
        runtime = self.daemon.runtime
        self._transfers = BackendTransfers(worker, runtime)
        self._hub = HubConnection(
            runtime, worker.worker_id.holder, group.permit_expiry(), self._transfers.start_over
        )
        rpc.answer("client_key", PoolKey, self._client_key)
        rpc.answer("close_connections", Wanted, runtime.dropped_databases.close_connections)

    async def start(self) -> None:
        await self._hub.listen(hub_socket_path(self._worker.folder, self._worker.rpc.name))

    def stop(self) -> None:
        self._transfers.discard_all()
        self._hub.stop()

    def draw_process_id(self) -> int:
        group = self._worker.group
        return random_process_id(group.node, self._worker.index, group.workers)

    def fair_share(self) -> int:
        counts = zip(self._counts.by_worker(CLIENTS), self._counts.by_worker(LOGINS), strict=True)
        loads = [clients + logins for clients, logins in counts]
        own = loads.pop(self._worker.index)
        least = min(loads, default=own + 64)
        return least + least // 8 + 1 - own

    def send(self, message: m.Message) -> None:
        self._hub.send(message)

    def hub_messages(self) -> int:
        return self._hub.messages

    def transfer(self, effect: m.SendBackend | m.UnpackBackend) -> None:
        if isinstance(effect, m.SendBackend):
            self._transfers.send(effect)
        else:
            self._transfers.unpack(effect)

    async def borrow_client_key(self, pool: BackendOwner) -> None:
        name, ask = (pool.name, pool.user.username), self._worker.ask_siblings
        for key in await ask("client_key", name, bytes, _CLIENT_KEY_TIMEOUT_S):
            pool.credentials.adopt_client_key(key)

    async def _client_key(self, name: PoolKey) -> bytes:
        route = self.daemon.runtime.table.route(name)
        return route.credentials.client_key if route else b""

    def close_connections(self, wanted: Wanted) -> None:
        async def ask() -> None:
            await self._worker.ask_siblings("close_connections", wanted, type(None))

        spawn(ask())
