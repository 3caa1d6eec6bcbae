"""Runs a pool's `connect_query` on a new backend, and learns what state it left."""

import asyncio
import logging
from dataclasses import replace
from typing import TYPE_CHECKING

from pgbaton.actors.runtime.login.connector import ConnectFailed, OpenedBackend, send_cancel
from pgbaton.actors.runtime.servers.first_queries import ask
from pgbaton.actors.runtime.servers.race import hang_up
from pgbaton.protocol import session_state, wire
from pgbaton.protocol.baseline import Baseline
from pgbaton.protocol.relay.conversation import ServerState
from pgbaton.protocol.sql import scan
from pgbaton.protocol.values import NO_VALUES, shared

if TYPE_CHECKING:
    from pgbaton.actors.runtime.site import Site

log = logging.getLogger("pgbaton.server")


async def prepare(site: "Site", opened: OpenedBackend, sql: str) -> OpenedBackend:
    """An error of the query is only logged. Raises ConnectFailed if the backend is lost."""
    try:
        async with asyncio.timeout(site.connect_timeout_s):
            return await _run(site, opened, sql.encode())
    except TimeoutError:
        await send_cancel(opened.address, opened.key, site.connect_timeout_s, opened.encryption)
        hang_up(opened)
        raise ConnectFailed("connect_query outlasted connect_timeout", timed_out=True) from None
    except (OSError, wire.ProtocolError) as error:
        hang_up(opened)
        raise ConnectFailed(f"connect_query lost its backend: {error}") from None


async def _run(site: "Site", opened: OpenedBackend, sql: bytes) -> OpenedBackend:
    server = ServerState(shared(opened.parameters), 1)
    query = await ask(opened.transport, server, sql)
    if query.error is not None:
        log.warning("[%s] connect_query failed: %s", site.label, query.error_text)
    elif server.status != ord("I"):
        log.warning("[%s] connect_query left a transaction open; rolling back", site.label)
    if server.status != ord("I"):
        await ask(opened.transport, server, session_state.ROLLBACK)
    effects = scan.effects_of(sql)
    names = effects.custom_names if effects else ()
    state = await ask(opened.transport, server, session_state.read_state_sql(True, names, True))
    if state.error is not None:
        raise wire.ProtocolError(f"its state could not be read: {state.error_text}")
    user = site.credentials.server_user.encode()
    settings = session_state.settings_in(state.rows, user, NO_VALUES)
    baseline = Baseline(settings.items, session_state.pins_in(state.rows))
    return replace(opened, parameters=server.parameters.items, baseline=baseline)
