"""Makes a backend fit for another client: after each lease, and after a client has left."""

import asyncio
import logging
from functools import partial

from pgbaton.actors.runtime.proxy.client import ClientConnection
from pgbaton.actors.runtime.proxy.own_queries import (
    account_for,
    reset_failure,
    run_query,
    send_query,
)
from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.actors.session.lease import BackendFacts, LeaseEvent, after_departure
from pgbaton.protocol import wire
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay.renaming import FAILING_REQUEST
from pgbaton.protocol.session import session_sql
from pgbaton.protocol.session.values import NO_VALUES
from pgbaton.protocol.sql import effects as sql

log = logging.getLogger("pgbaton.server")

_COPY_FAIL = wire.message(b"f", b"the client disconnected\0")
_RECANCEL_S = 0.2


def ends_when_idle(backend: BackendConnection) -> bool:
    """Whether a client's setting would have the server end it in the pool, or under another."""
    return backend.state.settings.items.get(b"idle_session_timeout", b"0") != b"0"


def hand_back(client: ClientConnection, backend: BackendConnection) -> None:
    """Ends the lease of a client whose state is known."""
    client.honour_cancel()
    if _reset_query(client, backend) or (ends_when_idle(backend) and not backend.state.in_doubt):
        client.advance(LeaseEvent.RESET_NEEDED)
    else:
        _release(client, backend)


def _release(client: ClientConnection, backend: BackendConnection) -> None:
    if backend.state.partial:
        backend.state.in_doubt = True
    if client.strict and client.logged_in:
        # A function may have set a custom setting, which nothing lists.
        backend.state.settings = session_sql.UNKNOWN_SETTINGS
    client.release()


def _reset_query(client: ClientConnection, backend: BackendConnection) -> bytes:
    is_due = backend.resets and client.logged_in and not client.left
    return client.pool.settings.reset_query if is_due else b""


def reset(client: ClientConnection, backend: BackendConnection) -> None:
    """The work of RESETTING. Even an empty query has the client's settings removed first."""

    def was_reset(query: InternalQuery) -> None:
        if failure := reset_failure(backend, query):
            # The client's transaction is over, so only the backend need suffer.
            log.warning("[%s] %s", client.pool.label, failure)
            backend.state.in_doubt = True
        if text:
            account_for(backend, query)
        client.honour_cancel()
        _release(client, backend)

    text = _reset_query(client, backend)
    run_query(backend, text, was_reset)


def reclaim(client: ClientConnection) -> None:
    """Takes the next step with the backend of a client who has left."""
    backend, conversation = client.backend, client.conversation
    if backend is None or backend.query is not None:
        return
    facts = BackendFacts(
        in_doubt=backend.state.in_doubt or bool(conversation.dirty & sql.IRREVERSIBLE),
        busy=not conversation.is_at_rest(),
        mid_message=bool(conversation.request_left) and not conversation.dropping,
        cancel_pending=bool(backend.cancels),
        in_transaction=backend.state.status != ord("I"),
    )
    event = after_departure(client.lease, facts)
    if event is LeaseEvent.UNFIT and facts.in_doubt:
        backend.give_up("the backend cannot be cleaned")
    elif event is LeaseEvent.UNFIT:
        backend.give_up("the client left in the middle of a message")
    elif event is not None:
        client.advance(event)


def drain(client: ClientConnection, backend: BackendConnection) -> None:
    """The work of DRAINING."""

    def cancel_again() -> None:
        if asyncio.get_running_loop().time() >= give_up_at:
            backend.give_up("an abandoned query did not stop within connect_timeout")
            return
        backend.set_deadline(_RECANCEL_S, cancel_again)
        if backend.state.owed and not backend.cancels:
            backend.cancel(client.cancel_landed)  # A pipeline may hold several long statements.

    conversation = client.conversation
    give_up_at = asyncio.get_running_loop().time() + client.pool.connect_timeout_s
    backend.set_deadline(_RECANCEL_S, cancel_again)
    if backend.state.owed and not conversation.copying:
        backend.cancel(client.cancel_landed)
    conversation.take_held()
    conversation.terminated = conversation.shape_changed = False
    conversation.request_left = 0
    backend.set_reading(True)
    # A bare Sync would commit what the client never finished, such as a COPY that ate its Sync.
    unfinished = conversation.unsynced or conversation.mixed or conversation.fence_after_sync
    client.forward(_COPY_FAIL + (FAILING_REQUEST if unfinished else b"") + wire.SYNC)


def roll_back(client: ClientConnection, backend: BackendConnection) -> None:
    """The work of ROLLING_BACK."""

    def rolled_back(query: InternalQuery) -> None:
        if query.error is None:
            reclaim(client)
        else:
            backend.give_up(f"clean-up failed: {query.error_text}")

    send_query(backend, session_sql.ROLLBACK, rolled_back)


def clean(client: ClientConnection, backend: BackendConnection) -> None:
    """The work of CLEANING: `server_reset_query`, and then whatever else is dirty."""

    def was_reset(query: InternalQuery) -> None:
        if failure := reset_failure(backend, query):
            backend.give_up(failure)
        else:
            _remove_state(client, backend, b"" if account_for(backend, query) else own)

    backend.clear_deadline()
    own = _clean_up_sql(client, backend)
    if client.logged_in and (text := client.pool.settings.reset_query):
        run_query(backend, text, was_reset)
    else:
        _remove_state(client, backend, own)


def _clean_up_sql(client: ClientConnection, backend: BackendConnection) -> bytes:
    """Only for what is dirty. Known settings stay until a client with other ones comes."""
    conversation = client.conversation
    if conversation.was_just_discarded():
        backend.state.settings = backend.baseline.after_reset(conversation.startup_settings)
        return b""
    if conversation.dirty & (sql.SETTINGS | sql.UNTRACKED):
        backend.state.settings = session_sql.UNKNOWN_SETTINGS
    has_run = conversation.pipeline != client.pipeline_checked
    made_state = conversation.dirty & (sql.SETTINGS | sql.PINS | sql.UNTRACKED)
    if (
        (has_run and (client.strict or not client.shares))
        or made_state
        or conversation.reported_change
    ):
        return session_sql.RESET_SESSION
    return b"; ".join(session_sql.UNPIN_SQL[reason] for reason in client.pins)


def _remove_state(client: ClientConnection, backend: BackendConnection, text: bytes) -> None:
    kept = backend.baseline.pins
    if not text:
        hand_back(client, backend)
    elif kept and (text == session_sql.RESET_SESSION or set(kept) & set(client.pins)):
        backend.give_up("cleaning it would drop what connect_query made")
    else:
        run_query(backend, text, partial(_state_removed, client, backend, text))


def _state_removed(
    client: ClientConnection, backend: BackendConnection, text: bytes, query: InternalQuery
) -> None:
    if query.error is not None or backend.state.status != ord("I"):
        backend.give_up(f"clean-up failed: {query.error_text}")
        return
    if text == session_sql.RESET_SESSION:
        backend.state.settings = backend.baseline.after_reset(NO_VALUES)
    if text == session_sql.RESET_SESSION or b"DEALLOCATE ALL" in text:
        backend.state.cache.forget_all()
    _release(client, backend)
