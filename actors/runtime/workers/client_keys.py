"""Lets a worker log in to PostgreSQL with the SCRAM ClientKey that a client showed to another."""

from pgbaton.actors.runtime.process.runtime import Host
from pgbaton.actors.runtime.proxy.pool_runtime import Site
from pgbaton.actors.runtime.workers.context import Member
from pgbaton.actors.topology.planner import PoolKey

_TIMEOUT_S = 1.0


class ClientKeys:
    def __init__(self, member: Member, host: Host) -> None:
        self._member = member
        self._host = host
        member.peers.answer("client_key", PoolKey, self._asked)

    async def borrow(self, site: Site) -> None:
        pool = (site.name, site.user.username)
        for key in await self._member.ask_siblings("client_key", pool, bytes, None, _TIMEOUT_S):
            site.credentials.adopt_client_key(key)

    async def _asked(self, pool: PoolKey, descriptors: list[int]) -> bytes:
        site = self._host.routes.get(pool)
        return site.credentials.client_key if site else b""
