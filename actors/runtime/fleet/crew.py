"""Joins a worker's actors and logins to those of the other workers."""

import itertools

from pgbaton.actors.runtime.fleet.member import Member
from pgbaton.actors.runtime.fleet.peers import worker_name
from pgbaton.actors.runtime.fleet.uplink import Uplink, uplink_path
from pgbaton.actors.runtime.host import Host
from pgbaton.actors.runtime.login.admission import Admission


class Crew:
    def __init__(self, member: Member, host: Host, admission: Admission) -> None:
        self.member = member
        self.uplink = Uplink(host, member.seat.holder)
        admission.numbers = itertools.count(member.index + 1, member.charter.workers)

    async def start(self) -> None:
        await self.uplink.listen(uplink_path(self.member.folder, worker_name(self.member.index)))

    def stop(self) -> None:
        self.uplink.stop()
