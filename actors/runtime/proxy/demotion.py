"""Ends the sessions of clients whose primary has come back as a standby.

The restart would have ended a direct connection, and that is what makes a driver with several
hosts look for the new primary.
"""

import asyncio
from collections.abc import Iterable

from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.postgres import server_roles
from pgbaton.actors.runtime.postgres.connector import OpenedBackend
from pgbaton.actors.runtime.postgres.server_roles import IN_HOT_STANDBY, SeenRole
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.endpoints import endpoints_of

_DEMOTED = "terminating connection because the server has restarted as a standby"


def _applies(pool: PoolRuntime) -> bool:
    """Otherwise finding the right server is the pool's job, and not its clients'."""
    return pool.database.target_session_attrs == "any" and len(endpoints_of(pool.database)) == 1


async def check(
    pool: PoolRuntime, opened: OpenedBackend, clients: Iterable[ClientConnection]
) -> None:
    """For a new backend. Raises OSError or ProtocolError if it is lost."""
    if not _applies(pool):
        return
    began_us = now_us() - int(sum(opened.phase_seconds.values()) * 1e6)
    async with asyncio.timeout(pool.connect_timeout_s):
        standby = await server_roles.is_standby(opened)
    if standby is not None:
        # Dated so that logins on either side of a promotion cannot be taken in the wrong order.
        note(pool, SeenRole(opened.address, standby, began_us if standby else now_us()), clients)


def note(pool: PoolRuntime, seen: SeenRole | None, clients: Iterable[ClientConnection]) -> None:
    before = pool.seen_role
    if seen is None or (before is not None and seen.at_us <= before.at_us):
        return
    pool.seen_role = seen
    was_primary = before is not None and before.address == seen.address and not before.standby
    if not (was_primary and seen.standby and _applies(pool)):
        return
    for client in [client for client in clients if client.pool is pool and client.logged_in]:
        if client.conversation.parameters.items.get(IN_HOT_STANDBY) == b"on":
            continue  # It has logged in since.
        if client.holds_lease():
            client.dismiss(_DEMOTED)
        else:
            client.fail("57P01", _DEMOTED)
