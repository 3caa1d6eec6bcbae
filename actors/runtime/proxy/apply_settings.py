"""Gives a backend its client's settings. The client's request waits until that has succeeded."""

import logging
from functools import partial

from pgbaton.actors.runtime.proxy.clean_up import ends_when_idle, hand_back, reclaim
from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.own_queries import send_query
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.session.lease import LeaseEvent
from pgbaton.protocol import wire
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay import requests
from pgbaton.protocol.session import session_sql, settings_replay
from pgbaton.protocol.session.settings_replay import Remedy, ReplayStep
from pgbaton.protocol.session.values import parse_scope
from pgbaton.protocol.sql import effects as sql

log = logging.getLogger("pgbaton.client")

_RETRIES = 2  # On one backend.


def prepare(client: ClientConnection, backend: BackendConnection) -> None:
    """The work of PREPARING. A request may set `temp_buffers` only where no client has fixed it."""

    def replied(query: InternalQuery) -> None:
        if not client.left and settings_replay.has_fixed_temp_buffers(query.error or {}):
            _replace_backend(client, backend, query)
        elif client.left:
            reclaim(client)
        else:
            apply_settings(client, backend)

    held = client.conversation.held
    trial = requests.may_name_temp_buffers(held) and settings_replay.temp_buffers_trial(held)
    if trial and _may_change_backend(client):
        send_query(backend, trial, replied)
    else:
        apply_settings(client, backend)


def apply_settings(
    client: ClientConnection, backend: BackendConnection, retries: int = _RETRIES
) -> None:
    conversation, baseline = client.conversation, backend.baseline
    if not client.logged_in:
        conversation.settings = baseline.after_login(conversation.startup_settings)
    steps = settings_replay.replay_steps(
        baseline.under(backend.state.settings),
        baseline.under(conversation.settings),
        backend.state.parameters,
        client.privileged_settings,
    )
    if backend.has_foreign_sequences and (client.strict or client.pool.guards_sequences):
        steps = steps or [ReplayStep(session_sql.OWN_TRANSACTION)]
        steps.insert(1, ReplayStep(session_sql.FORGET_SEQUENCES))
    if not steps:
        _applied(client, backend)
        return
    then = partial(_replied, client, backend, steps, retries)
    send_query(backend, settings_replay.as_query(steps), then)


def _replied(
    client: ClientConnection,
    backend: BackendConnection,
    steps: list[ReplayStep],
    retries: int,
    query: InternalQuery,
) -> None:
    if query.error is None:
        if ReplayStep(session_sql.FORGET_SEQUENCES) in steps:
            backend.has_foreign_sequences = False
            client.conversation.foreign_sequences_pipeline = -1
        _applied(client, backend)
        return
    # The steps ran as one transaction, so the backend is as it was.
    if client.left:
        reclaim(client)
        return
    name = steps[query.completed].name if query.completed < len(steps) else b""
    remedy = _remedy(client, name, query.error, retries)
    if remedy == "replace backend" or _new_backend_may_admit(client, backend, name, query.error):
        _replace_backend(client, backend, query)
    elif remedy == "none":
        _fail(client, query)
        if client.backend is backend:
            reclaim(client)
    else:
        if remedy == "take role":
            client.privileged_settings += (name,)
        elif remedy == "drop setting":
            _drop_setting(client, name, query)
        apply_settings(client, backend, retries - (remedy == "retry"))


def _remedy(
    client: ClientConnection, name: bytes, error: dict[bytes, bytes], retries: int
) -> Remedy:
    conversation = client.conversation
    value = conversation.settings.items.get(name)
    # One that is not the client's came with the backend, and a new backend gets it anew.
    remedy = settings_replay.remedy_for(name if value is not None else b"", error)
    if remedy == "retry" and retries:
        return remedy
    if remedy in ("retry", "replace backend"):
        return "replace backend" if _may_change_backend(client) else "none"
    if not client.logged_in:
        return "none"  # PostgreSQL would refuse the login.
    was_set_later = value not in (
        session_sql.UNSET,
        conversation.startup_settings.items.get(name),
    )
    if remedy == "take role" and (name in client.privileged_settings or not was_set_later):
        return "drop setting" if settings_replay.may_be_dropped(name) else "none"
    return remedy


def _new_backend_may_admit(
    client: ClientConnection, backend: BackendConnection, name: bytes, error: dict[bytes, bytes]
) -> bool:
    """A login's setting is judged only by the libraries that a backend has from its start."""
    library, preloaded = (
        settings_replay.refusing_library(name, error),
        client.logins.preloaded,
    )
    if client.logged_in or not library or library in preloaded:
        return False
    if not backend.last_client:
        preloaded.add(library)  # So that the next such login costs no backend.
        return False
    return _may_change_backend(client)


def _replace_backend(
    client: ClientConnection, backend: BackendConnection, query: InternalQuery
) -> None:
    backend.close(f"it cannot take a client's settings: {query.error_text}")
    change_backend(client, backend)


def _may_change_backend(client: ClientConnection) -> bool:
    """A client that every backend has refused, and then a new one, cannot be helped."""
    return not client.pins and client.backends_refused <= client.pool.user.pool_size


def may_outlive(client: ClientConnection, backend: BackendConnection) -> bool:
    """Whether a client gets another backend if this one is lost. A new one has no excuse."""
    has_excuse = (
        backend.queries
        or (client.logged_in and client.unchecked)
        or requests.may_name_temp_buffers(client.conversation.held)
    )
    return bool(has_excuse) and _may_change_backend(client)


def change_backend(client: ClientConnection, backend: BackendConnection) -> None:
    """The client goes to the front of the queue."""
    client.backends_refused += 1
    backend.state.in_doubt = True
    if client.cancel_due:
        client.honour_cancel()
        client.release()
    else:
        client.decline()


def _drop_setting(client: ClientConnection, name: bytes, query: InternalQuery) -> None:
    conversation = client.conversation
    if conversation.settings.items[name] != session_sql.UNSET:
        text = f'setting "{name.decode(errors="replace")}" is back at its default'
        log.info("[%s #c%d] %s (%s)", client.pool.label, client.number, text, query.sqlstate)
        client.write(wire.notice_response("01000", f"{query.error_text}: {text}", "WARNING"))
    if conversation.startup_settings.items.get(name) == conversation.settings.items[name]:
        conversation.startup_settings = conversation.startup_settings.without(name)
    conversation.settings = conversation.settings.without(name)
    conversation.scope = parse_scope(conversation.settings)


def _fail(client: ClientConnection, query: InternalQuery) -> None:
    if client.logged_in:
        text = f"{query.error_text}: could not restore the session's settings"
        client.fail(query.sqlstate, text)
    else:
        client.logins.failed(client, query.sqlstate, query.error_text)


def _applied(client: ClientConnection, backend: BackendConnection) -> None:
    conversation = client.conversation
    backend.state.settings = conversation.settings
    client.backends_refused = 0
    if client.logged_in or client.left:
        if client.shares and not client.pins and ends_when_idle(backend):
            conversation.dirty |= sql.UNPINS  # Only so that `hand_back` ends the lease.
        client.resume(LeaseEvent.PREPARED)
    else:
        parameters = backend.state.parameters
        hand_back(client, backend)
        client.logins.answered(client, parameters, backend.baseline)
