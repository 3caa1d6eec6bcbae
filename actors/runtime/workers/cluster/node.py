"""What the main process does for its cluster: stands for election, and passes cancels on."""

import contextlib
from collections.abc import Callable

from pgbaton.actors.runtime.cancel.nodes import NodeCancels
from pgbaton.actors.runtime.ipc.rpc import ProcessUnreachable
from pgbaton.actors.runtime.workers.cluster.election import Election
from pgbaton.actors.runtime.workers.cluster_plan import Rules, key_for
from pgbaton.actors.runtime.workers.hub_rpc_server import HUB
from pgbaton.actors.runtime.workers.thespian.control_messages import CancelForward, LeaderLock
from pgbaton.actors.runtime.workers.worker_registry import WorkerRegistry
from pgbaton.actors.topology.settings import Cluster, Settings
from pgbaton.protocol.startup import CancelRequest


async def take_part(
    settings: Callable[[], Settings],
    cluster: Cluster,
    rules: Rules,
    running_workers: WorkerRegistry,
) -> None:
    """Runs until it is cancelled, which gives up the lock."""
    rpc, timeout_s = running_workers.rpc, rules.margin_us / 1e6

    async def send(node: str, nonce: bytes, sealed: bytes) -> None:
        forwarded = CancelForward(cluster.node, node, nonce, sealed)
        with contextlib.suppress(ProcessUnreachable):
            await rpc.call(HUB, "forward_cancel", forwarded, type(None))

    async def report_lock(lock: LeaderLock) -> None:
        await rpc.call(HUB, "leader_lock", lock, type(None), timeout_s=rules.lock_valid_us / 1e6)

    cancels = NodeCancels(
        cluster,
        key_for(cluster, "cancels"),
        timeout_s,
        send,
        lambda request: running_workers.poll("cancel", request, bool, timeout_s),
    )
    rpc.answer("cancel_elsewhere", CancelRequest, cancels.forward)
    rpc.answer(
        "forward_cancel",
        CancelForward,
        lambda got: cancels.receive(got.origin, got.nonce, got.sealed),
    )
    await Election(settings, cluster, rules, report_lock).run()
