"""What becomes of a session's state when a transaction ends: it moves with it, or pins it."""

import logging
from functools import partial

from pgbaton.actors.runtime.proxy.clean_up import hand_back, reclaim
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.own_queries import send_query
from pgbaton.actors.runtime.proxy.pins import UNTRACKED_PIN, set_pins
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.session.lease import LeaseEvent
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.session import session_sql
from pgbaton.protocol.session.values import parse_scope, shared
from pgbaton.protocol.sql import effects as sql

log = logging.getLogger("pgbaton.client")

# Reported by the server, and so known without asking.
_REPORTED = (
    b"application_name",
    b"client_encoding",
    b"DateStyle",
    b"IntervalStyle",
    b"TimeZone",
    b"standard_conforming_strings",
)


def transaction_ended(client: ClientConnection, backend: BackendConnection) -> None:
    """For a backend at rest outside a transaction, whose client may have changed something."""
    conversation, pool = client.conversation, client.pool
    if conversation.dirty & sql.SEQUENCES:
        pool.guards_sequences = True
        pool.review_batching()
    if conversation.was_just_discarded():
        conversation.dirty, conversation.reported_change = 0, False
        conversation.settings = conversation.startup_settings
        backend.state.settings = backend.baseline.after_reset(conversation.settings)
        conversation.scope = None
        set_pins(client, ())
        hand_back(client, backend)
    elif pool.settings.session_state == "off":
        _forget(client, backend)
    elif conversation.dirty & sql.UNTRACKED:
        set_pins(client, (UNTRACKED_PIN,))
    else:
        _read_back_if_needed(client, backend)


def _forget(client: ClientConnection, backend: BackendConnection) -> None:
    """Classic pooling: only what the server reports follows the client."""
    conversation = client.conversation
    if conversation.reported_change:
        reported, defaults = conversation.parameters.items, client.logins.defaults.items
        kept = dict(conversation.settings.items)
        for name in _REPORTED:
            if name in reported and (name.lower() in kept or reported[name] != defaults.get(name)):
                kept[name.lower()] = reported[name]
        conversation.settings = backend.state.settings = shared(kept)
        conversation.scope = None
    changed = conversation.dirty & (sql.SETTINGS | sql.UNTRACKED) or conversation.reported_change
    if changed and client.pool.database.cleanup_server_connections:
        backend.state.settings = session_sql.UNKNOWN_SETTINGS
    conversation.dirty, conversation.reported_change = 0, False
    set_pins(client, ())
    hand_back(client, backend)


def _read_back_if_needed(client: ClientConnection, backend: BackendConnection) -> None:
    conversation = client.conversation
    if client.strict and conversation.pipeline != client.pipeline_checked:
        conversation.dirty |= sql.SETTINGS | sql.PINS
    if conversation.reported_change:
        conversation.dirty |= sql.SETTINGS
    conversation.reported_change, client.pipeline_checked = False, conversation.pipeline
    if conversation.dirty & (sql.SETTINGS | sql.PINS | (sql.UNPINS if client.pins else 0)):
        client.advance(LeaseEvent.STATE_MAY_HAVE_CHANGED)
        return
    conversation.dirty = 0
    if not client.pins:
        hand_back(client, backend)


def read_state(client: ClientConnection, backend: BackendConnection) -> None:
    """The work of READING_STATE."""
    conversation = client.conversation
    dirty, conversation.dirty = conversation.dirty, 0
    settings = bool(dirty & sql.SETTINGS)
    # What connect_query made pins only a client who may have added to it.
    ignored = set() if dirty & sql.PINS else set(backend.baseline.pins) - set(client.pins)
    in_force = backend.baseline.under(conversation.settings)
    names = (conversation.custom_names or set()) | {name for name in in_force.items if b"." in name}
    text = session_sql.read_state_sql(
        settings, names, conversation.aliases, backend.state.parameters
    )
    send_query(backend, text, partial(_state_read, client, backend, settings, ignored))


def _state_is_unknown(client: ClientConnection) -> None:
    client.conversation.dirty |= sql.UNTRACKED
    client.resume(LeaseEvent.STATE_UNKNOWN)


def _state_read(
    client: ClientConnection,
    backend: BackendConnection,
    with_settings: bool,
    ignored_pins: set[str],
    query: InternalQuery,
) -> None:
    conversation = client.conversation
    if query.error is not None:
        log.warning("[%s] could not read session state: %s", client.pool.label, query.error_text)
        _state_is_unknown(client)
        return
    if with_settings:
        login_user = client.pool.credentials.server_user.encode()
        found = session_sql.settings_in(query.rows, login_user, conversation.startup_settings)
        if sql.RESTRICTED_SETTINGS.intersection(conversation.custom_names or ()) - set(found.items):
            _state_is_unknown(client)  # It may be set, and hidden from the client's role.
            return
        found, backend.state.settings = backend.baseline.split(found, conversation.startup_settings)
        startup = backend.baseline.after_login(conversation.startup_settings)
        conversation.settings = shared(startup.items | found.items)
    conversation.scope = parse_scope(conversation.settings)
    pins = session_sql.pins_in(query.rows)
    if session_sql.has_large_setting(conversation.settings):
        pins += (session_sql.LARGE_SETTING_PIN,)
        backend.state.settings = conversation.settings  # It could not be set again.
    set_pins(client, tuple(reason for reason in pins if reason not in ignored_pins))
    if client.backend is not backend or backend.query is not None:
        return
    if client.left:
        reclaim(client)
    elif client.pins:
        client.advance(LeaseEvent.PINNED)
    else:
        hand_back(client, backend)
