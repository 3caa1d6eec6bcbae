"""What becomes of a session's state when a transaction ends: it moves with it, or pins it."""

import logging
from functools import partial
from typing import TYPE_CHECKING

from pgbaton.actors.messages import PinsChanged
from pgbaton.actors.runtime.proxy import apply_settings, lease_steps
from pgbaton.actors.topology.planner import inherited
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.session import session_sql
from pgbaton.protocol.session.values import parse_scope, shared
from pgbaton.protocol.sql import effects as sql

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.connections import BackendConnection, ClientConnection

log = logging.getLogger("pgbaton.client")

UNTRACKED_PIN = "untracked state"
# Reported by the server, and so known without asking.
_REPORTED = (
    b"application_name",
    b"client_encoding",
    b"DateStyle",
    b"IntervalStyle",
    b"TimeZone",
    b"standard_conforming_strings",
)


def settle(client: "ClientConnection", backend: "BackendConnection") -> None:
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
        lease_steps.hand_back(client, backend)
    elif pool.session_state == "off":
        _forget(client, backend)
    elif conversation.dirty & sql.UNTRACKED:
        set_pins(client, (UNTRACKED_PIN,))
    else:
        _read_back(client, backend)


def _forget(client: "ClientConnection", backend: "BackendConnection") -> None:
    """Classic pooling: only what the server reports follows the client."""
    conversation = client.conversation
    if conversation.reported_change:
        reported, defaults = conversation.parameters.items, client.pool.login_replies.defaults.items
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
    lease_steps.hand_back(client, backend)


def _read_back(client: "ClientConnection", backend: "BackendConnection") -> None:
    conversation = client.conversation
    dirty = conversation.dirty
    if client.strict and conversation.pipeline != client.pipeline_checked:
        dirty |= sql.SETTINGS | sql.PINS
    settings = bool(dirty & sql.SETTINGS or conversation.reported_change)
    conversation.dirty, conversation.reported_change = 0, False
    client.pipeline_checked = conversation.pipeline
    if settings or dirty & sql.PINS or (dirty & sql.UNPINS and client.pins):
        # What connect_query made pins only a client who may have added to it.
        ignored = set() if dirty & sql.PINS else set(backend.baseline.pins) - set(client.pins)
        in_force = backend.baseline.under(conversation.settings)
        names = conversation.custom_names or set()
        names = names | {name for name in in_force.items if b"." in name}
        parameters = backend.state.parameters
        text = session_sql.read_state_sql(settings, names, conversation.aliases, parameters)
        lease_steps.send_query(
            backend, text, partial(_state_read, client, backend, settings, ignored)
        )
    elif not client.pins:
        lease_steps.hand_back(client, backend)


def _state_read(
    client: "ClientConnection",
    backend: "BackendConnection",
    with_settings: bool,
    ignored_pins: set[str],
    query: InternalQuery,
) -> None:
    conversation = client.conversation
    if query.error is not None:
        log.warning("[%s] could not read session state: %s", client.pool.label, query.error_text)
        conversation.dirty |= sql.UNTRACKED
        lease_steps.resume(client, backend)
        return
    if with_settings:
        login_user = client.pool.credentials.server_user.encode()
        found = session_sql.settings_in(query.rows, login_user, conversation.startup_settings)
        if sql.RESTRICTED_SETTINGS.intersection(conversation.custom_names or ()) - set(found.items):
            conversation.dirty |= sql.UNTRACKED  # It may be set, and hidden from the client's role.
            lease_steps.resume(client, backend)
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
        lease_steps.reclaim(client)
    elif client.pins:
        apply_settings.apply_settings(client, backend)
    elif backend.resets and client.pool.reset_query:
        lease_steps.hand_back(client, backend)
    else:
        lease_steps.honour_cancel(client)
        lease_steps.release(client, backend)


def set_pins(client: "ClientConnection", reasons: tuple[str, ...]) -> None:
    if reasons == client.pins:
        return
    pool = client.pool
    with pool.client_counts.exclusive():
        refusal = pin_refusal(client) if reasons else None
        pool.client_counts.add(pool.pins_key, bool(reasons) - bool(client.pins))
        if reasons:
            pool.cap_pins.add(pool.client_counts, client.number, pool.view.limits)
        else:
            pool.cap_pins.remove(pool.client_counts, client.number)
    client.pins = reasons
    if reasons:
        pool.pinned[client.number] = reasons
    else:
        del pool.pinned[client.number]
    client.system.tell(PinsChanged(client.number, reasons))
    change = f"pinned to its backend by: {', '.join(reasons)}" if reasons else "no longer pinned"
    log.info("[%s #c%d] %s", pool.label, client.number, change)
    if refusal is not None:
        # The state exists already, and only the end of the session takes it away.
        client.fail("53400", refusal)


def pin_refusal(client: "ClientConnection") -> str | None:
    """Why this client may not pin its backend now."""
    pool = client.pool
    if client.pins or not client.shares or pool.session_state == "off":
        return None
    limit: str | None = f"max_pinned_backends={pool.pin_limit}"
    whose = f" of {pool.label}"
    if pool.client_counts.total(pool.pins_key) < pool.pin_limit:
        setting = inherited(pool.database.max_pinned_backends, pool.general.max_pinned_backends)
        limit = pool.cap_pins.objection(pool.client_counts, pool.view.limits, setting is None)
        whose = ""
    if limit is None:
        return None
    pool.pins_refused += 1
    log.warning("[%s #c%d] refused to pin its backend: %s", pool.label, client.number, limit)
    return (
        f"too many sessions{whose} keep a backend to themselves with temporary objects, "
        f"advisory locks, LISTEN, held cursors, PREPARE or a setting over 4 MB ({limit})"
    )
