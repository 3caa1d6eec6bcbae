"""Joins a worker's actors and logins to those of the other workers."""

import itertools

from pgbaton.actors.caps.clients import CLIENTS, LOGINS
from pgbaton.actors.runtime.auth.login_service import Admission
from pgbaton.actors.runtime.base.tasks import spawn
from pgbaton.actors.runtime.ipc.rpc import worker_name
from pgbaton.actors.runtime.ipc.shared_counts import SharedHeadcount
from pgbaton.actors.runtime.postgres.credentials import use_salt_key
from pgbaton.actors.runtime.process.runtime import Host
from pgbaton.actors.runtime.proxy.dropped_databases import Wanted
from pgbaton.actors.runtime.workers.backend_transfer import Parcels
from pgbaton.actors.runtime.workers.cancels import Cancels
from pgbaton.actors.runtime.workers.client_keys import ClientKeys
from pgbaton.actors.runtime.workers.context import Member
from pgbaton.actors.runtime.workers.hub_connection import Uplink, uplink_path


class Crew:
    """Must be made before the host is configured."""

    def __init__(self, member: Member, host: Host, admission: Admission) -> None:
        self.member = member
        self.uplink = Uplink(host, member.seat.holder, member.charter.lease_terms())
        self.parcels = Parcels(member, host)
        self.cancels = Cancels(member, admission)
        self.counts = SharedHeadcount(
            member.folder / "counts", member.index, member.charter.workers
        )
        use_salt_key(self.counts.common_secret)
        self.uplink.on_new_session.append(self.parcels.start_over)
        host.parcels = self.parcels
        host.headcount = admission.client_caps.headcount = self.counts
        host.servers.borrow_client_key = ClientKeys(member, host).borrow
        host.vacating.tell_workers = lambda wanted: spawn(self._vacate_others(wanted))
        member.peers.answer("vacate", Wanted, lambda wanted, _: host.vacating.vacate(wanted))
        admission.numbers = itertools.count(member.index + 1, member.charter.workers)
        admission.draw_process_id = self.cancels.draw_process_id
        admission.forward_cancel = self.cancels.forward

    async def start(self) -> None:
        await self.uplink.listen(uplink_path(self.member.folder, worker_name(self.member.index)))

    async def _vacate_others(self, wanted: Wanted) -> None:
        await self.member.ask_siblings("vacate", wanted, type(None))

    def stop(self) -> None:
        self.parcels.discard_all()
        self.uplink.stop()

    def fair_share(self) -> int:
        """How many connections it may accept before it is clearly ahead of another worker."""
        counts = zip(self.counts.by_worker(CLIENTS), self.counts.by_worker(LOGINS), strict=True)
        loads = [clients + logins for clients, logins in counts]
        own = loads.pop(self.member.index)
        least = min(loads, default=own + 64)
        return least + least // 8 + 1 - own
