"""Ends the sessions of clients whose primary has come back as a standby.

The restart would have ended a direct connection, and that is what makes a driver with several
hosts look for the new primary.
"""

import asyncio
from collections.abc import Iterable
from typing import TYPE_CHECKING

from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.postgres import server_roles
from pgbaton.actors.runtime.postgres.connector import OpenedBackend
from pgbaton.actors.runtime.postgres.server_roles import IN_HOT_STANDBY, SeenRole
from pgbaton.actors.runtime.proxy import lease_steps
from pgbaton.actors.topology.endpoints import endpoints_of

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.connections import ClientLink
    from pgbaton.actors.runtime.proxy.pool_runtime import Site

_DEMOTED = "terminating connection because the server has restarted as a standby"


def _applies(site: "Site") -> bool:
    """Otherwise finding the right server is the pool's job, and not its clients'."""
    return site.database.target_session_attrs == "any" and len(endpoints_of(site.database)) == 1


async def check(site: "Site", opened: OpenedBackend, clients: Iterable["ClientLink"]) -> None:
    """For a new backend. Raises OSError or ProtocolError if it is lost."""
    if not _applies(site):
        return
    began_us = now_us() - int(sum(opened.phase_seconds.values()) * 1e6)
    async with asyncio.timeout(site.connect_timeout_s):
        standby = await server_roles.is_standby(opened)
    if standby is not None:
        # Dated so that logins on either side of a promotion cannot be taken in the wrong order.
        note(site, SeenRole(opened.address, standby, began_us if standby else now_us()), clients)


def note(site: "Site", seen: SeenRole | None, clients: Iterable["ClientLink"]) -> None:
    before = site.seen_role
    if seen is None or (before is not None and seen.at_us <= before.at_us):
        return
    site.seen_role = seen
    was_primary = before is not None and before.address == seen.address and not before.standby
    if not (was_primary and seen.standby and _applies(site)):
        return
    for client in [client for client in clients if client.site is site and client.welcomed]:
        if client.conversation.parameters.items.get(IN_HOT_STANDBY) == b"on":
            continue  # It has logged in since.
        if client.holds_lease():
            lease_steps.dismiss(client, _DEMOTED)
        else:
            client.fail("57P01", _DEMOTED)
