"""Joins a worker's actors and logins to those of the other workers."""

import itertools

from pgbaton.actors.caps.clients import CLIENTS, LOGINS
from pgbaton.actors.runtime.auth.login_service import LoginService
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.ipc.rpc import worker_name
from pgbaton.actors.runtime.ipc.shared_counts import SharedClientCounts
from pgbaton.actors.runtime.postgres.credentials import use_salt_key
from pgbaton.actors.runtime.process.runtime import Runtime
from pgbaton.actors.runtime.proxy.dropped_databases import Wanted
from pgbaton.actors.runtime.workers.backend_transfer import BackendTransfers
from pgbaton.actors.runtime.workers.cancels import Cancels
from pgbaton.actors.runtime.workers.client_keys import ClientKeys
from pgbaton.actors.runtime.workers.context import WorkerContext
from pgbaton.actors.runtime.workers.hub_connection import HubConnection, hub_socket_path


class WorkerServices:
    """Must be made before the host is configured."""

    def __init__(
        self, worker: WorkerContext, runtime: Runtime, login_service: LoginService
    ) -> None:
        self.worker = worker
        self.hub_connection = HubConnection(
            runtime, worker.worker_id.holder, worker.group.permit_expiry()
        )
        self.transfers = BackendTransfers(worker, runtime)
        self.cancels = Cancels(worker, login_service)
        self.counts = SharedClientCounts(
            worker.folder / "counts", worker.index, worker.group.workers
        )
        use_salt_key(self.counts.common_secret)
        self.hub_connection.on_new_session.append(self.transfers.start_over)
        runtime.transfers = self.transfers
        runtime.client_counts = login_service.client_caps.client_counts = self.counts
        runtime.servers.borrow_client_key = ClientKeys(worker, runtime).borrow
        runtime.dropped_databases.tell_workers = lambda wanted: spawn(
            self._close_in_other_workers(wanted)
        )
        worker.rpc.answer(
            "vacate", Wanted, lambda wanted, _: runtime.dropped_databases.close_connections(wanted)
        )
        login_service.numbers = itertools.count(worker.index + 1, worker.group.workers)
        login_service.draw_process_id = self.cancels.draw_process_id
        login_service.forward_cancel = self.cancels.forward

    async def start(self) -> None:
        await self.hub_connection.listen(
            hub_socket_path(self.worker.folder, worker_name(self.worker.index))
        )

    async def _close_in_other_workers(self, wanted: Wanted) -> None:
        await self.worker.ask_siblings("vacate", wanted, type(None))

    def stop(self) -> None:
        self.transfers.discard_all()
        self.hub_connection.stop()

    def fair_share(self) -> int:
        """How many connections it may accept before it is clearly ahead of another worker."""
        counts = zip(self.counts.by_worker(CLIENTS), self.counts.by_worker(LOGINS), strict=True)
        loads = [clients + logins for clients, logins in counts]
        own = loads.pop(self.worker.index)
        least = min(loads, default=own + 64)
        return least + least // 8 + 1 - own
