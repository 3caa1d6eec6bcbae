"""What the main process does for its cluster: stands for election, and passes cancels on."""

import contextlib
from collections.abc import Callable

from pgbaton.actors.runtime.ipc.rpc import PeerUnreachable
from pgbaton.actors.runtime.workers.cluster.cancels import NodeCancels
from pgbaton.actors.runtime.workers.cluster.election import Election
from pgbaton.actors.runtime.workers.cluster.plan import Rules
from pgbaton.actors.runtime.workers.hub_rpc_server import HUB
from pgbaton.actors.runtime.workers.remote_control import answer_plainly
from pgbaton.actors.runtime.workers.thespian.control_messages import Errand, Proof
from pgbaton.actors.runtime.workers.worker_registry import Roster
from pgbaton.actors.topology.settings import Cluster, Settings
from pgbaton.protocol.startup import CancelRequest


async def take_part(
    settings: Callable[[], Settings], cluster: Cluster, rules: Rules, roster: Roster
) -> None:
    """Runs until it is cancelled, which gives up the lock."""
    peers, timeout_s = roster.peers, rules.margin_us / 1e6

    async def send(errand: Errand) -> None:
        with contextlib.suppress(PeerUnreachable):
            await peers.call(HUB, "errand", errand, type(None))

    async def prove(proof: Proof) -> None:
        await peers.call(HUB, "proof", proof, type(None), timeout_s=rules.proof_us / 1e6)

    cancels = NodeCancels(
        cluster, timeout_s, send, lambda request: roster.poll("cancel", request, bool, timeout_s)
    )
    answer_plainly(peers, "cancel_elsewhere", CancelRequest, cancels.forward)
    answer_plainly(peers, "errand", Errand, cancels.receive)
    await Election(settings, cluster, rules, prove).run()
