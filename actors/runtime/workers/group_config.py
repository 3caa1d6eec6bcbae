"""What the processes of one host are told when they start. It holds no secret."""

import sys
from pathlib import Path

import msgspec
from msgspec import Struct

from pgbaton.actors.caps.remote.expiry import PermitExpiry, static_share
from pgbaton.actors.runtime.ipc.rpc import worker_name
from pgbaton.actors.runtime.workers.cluster_plan import ClusterPlan
from pgbaton.actors.topology.planner import WorkerId


class WorkerGroupConfig(Struct, frozen=True, kw_only=True):
    folder: str  # Mode 0700; holds the Unix sockets.
    main_pid: int  # Every other process exits when this one does.
    workers: int
    node: str  # Unique in the cluster; no slash.
    cluster: ClusterPlan | None = None
    worker_command: tuple[str, ...] = (sys.executable, "-m", "pgbaton.admin.service.worker")

    def worker_id(self, index: int, node: str | None = None) -> WorkerId:
        return WorkerId(f"{node or self.node}.{worker_name(index)}", index, self.workers)

    def worker_ids(self) -> list[WorkerId]:
        """Of every worker that shares the caps, on any node."""
        nodes = self.cluster.nodes if self.cluster else [self.node]
        return [self.worker_id(index, node) for node in nodes for index in range(self.workers)]

    def permit_expiry(self) -> PermitExpiry | None:
        if self.cluster is None:
            return None
        rules = self.cluster.rules
        shares = {
            worker_id.holder: static_share(rules.static_share, worker_id)
            for worker_id in self.worker_ids()
        }
        return PermitExpiry(rules.valid_us, rules.margin_us, shares)

    def command_for(self, index: int) -> list[str]:
        return [*self.worker_command, msgspec.json.encode(self).decode(), str(index)]

    def pid_file(self, index: int) -> Path:
        """Written by the supervisor, so that its successor can watch the same process."""
        return Path(self.folder, f"{worker_name(index)}.pid")
