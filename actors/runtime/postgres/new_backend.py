"""Learns the state that login event triggers and a pool's `connect_query` give a new backend."""

import asyncio
import logging
from dataclasses import replace

from pgbaton.actors.runtime.postgres.client import InternalClient
from pgbaton.actors.runtime.postgres.connector import ConnectFailed, OpenedBackend, send_cancel
from pgbaton.actors.runtime.postgres.selection import BackendOwner
from pgbaton.protocol import wire
from pgbaton.protocol.session import session_sql
from pgbaton.protocol.session.baseline import NO_BASELINE, Baseline
from pgbaton.protocol.session.values import NO_VALUES, major_version
from pgbaton.protocol.sql import scan

log = logging.getLogger("pgbaton.server")


async def prepare(pool: BackendOwner, opened: OpenedBackend) -> OpenedBackend:
    """An error of the query is only logged. Raises ConnectFailed if the backend is lost."""
    client = InternalClient(opened)
    work, baseline = "reading login event triggers", opened.baseline
    try:
        async with asyncio.timeout(pool.connect_timeout_s):
            if major_version(client.server.parameters) >= 17:
                baseline = await _after_triggers(pool, client)
            if sql := pool.database.connect_query:
                work = "connect_query"
                baseline = await _after_query(pool, client, sql.encode(), baseline)
    except TimeoutError:
        await send_cancel(opened.address, opened.key, pool.connect_timeout_s, opened.encryption)
        client.close()
        raise ConnectFailed(f"{work} outlasted connect_timeout", timed_out=True) from None
    except (OSError, wire.ProtocolError) as error:
        client.close()
        is_transient = isinstance(error, OSError) and work != "connect_query"
        raise ConnectFailed(f"{work} lost its backend: {error}", transient=is_transient) from None
    return replace(opened, parameters=client.server.parameters.items, baseline=baseline)


async def _after_triggers(pool: BackendOwner, client: InternalClient) -> Baseline:
    """The query fails where the server is no PostgreSQL, such as at a pooler's console."""
    query = await client.query(session_sql.LOGIN_TRIGGERS)
    if query.error is not None or query.rows != [[b"t"]]:
        return NO_BASELINE
    query = await client.query(session_sql.NAMES_IN_ROUTINES)
    found = await _read_state(pool, client, session_sql.names_in(query.rows))
    return Baseline(found.settings, found.pins, tuple(found.settings))


async def _after_query(
    pool: BackendOwner, client: InternalClient, sql: bytes, before: Baseline
) -> Baseline:
    query = await client.query(sql)
    if query.error is not None:
        log.warning("[%s] connect_query failed: %s", pool.label, query.error_text)
    elif client.server.status != ord("I"):
        log.warning("[%s] connect_query left a transaction open; rolling back", pool.label)
    if client.server.status != ord("I"):
        await client.query(session_sql.ROLLBACK)
    effects = scan.effects_of(sql)
    names = {name for name in before.settings if b"." in name}
    found = await _read_state(pool, client, names | effects.custom_names if effects else names)
    return Baseline(found.settings, found.pins, before.from_trigger)


async def _read_state(pool: BackendOwner, client: InternalClient, names: set[bytes]) -> Baseline:
    sql = session_sql.read_state_sql(True, names, True, client.server.parameters)
    state = await client.query(sql)
    if state.error is not None:
        raise wire.ProtocolError(f"its state could not be read: {state.error_text}")
    user = pool.credentials.server_user.encode()
    settings = session_sql.settings_in(state.rows, user, NO_VALUES)
    if session_sql.has_large_setting(settings):
        raise wire.ProtocolError(f"it made a {session_sql.LARGE_SETTING_PIN}")
    return Baseline(settings.items, session_sql.pins_in(state.rows))
