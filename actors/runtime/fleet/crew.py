"""Joins a worker's actors and logins to those of the other workers."""

import itertools

from pgbaton.actors.caps.clients import CLIENTS, LOGINS
from pgbaton.actors.runtime.fleet.cancels import Cancels
from pgbaton.actors.runtime.fleet.client_keys import ClientKeys
from pgbaton.actors.runtime.fleet.headcount import SharedHeadcount
from pgbaton.actors.runtime.fleet.member import Member
from pgbaton.actors.runtime.fleet.parcels import Parcels
from pgbaton.actors.runtime.fleet.peers import worker_name
from pgbaton.actors.runtime.fleet.uplink import Uplink, uplink_path
from pgbaton.actors.runtime.host import Host
from pgbaton.actors.runtime.leases import teardown
from pgbaton.actors.runtime.login.admission import Admission
from pgbaton.actors.runtime.login.credentials import use_salt_key
from pgbaton.actors.runtime.servers.vacating import Wanted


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
        host.vacating.tell_workers = lambda wanted: teardown.spawn(self._vacate_others(wanted))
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
