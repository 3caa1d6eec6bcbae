"""The host's own work on a leased backend: before, between and after the client's requests."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from pgbaton.actors import reasons
from pgbaton.actors.runtime.proxy import backend_close, operator_queries
from pgbaton.actors.runtime.proxy.refusals import CANCELLED
from pgbaton.protocol import wire
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.relay.detached import refuse_request, starts_with_refusable_request
from pgbaton.protocol.relay.renaming import FAILING_REQUEST
from pgbaton.protocol.session import session_sql, settings_replay
from pgbaton.protocol.session.values import NO_VALUES
from pgbaton.protocol.sql import effects as sql

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.connections import BackendConnection, ClientConnection

log = logging.getLogger("pgbaton.server")

_COPY_FAIL = wire.message(b"f", b"the client disconnected\0")
_RECANCEL_S = 0.2


def run_query(
    backend: "BackendConnection", text: bytes, then: Callable[[InternalQuery], None]
) -> None:
    """Runs `text` on an idle backend, once the settings that clients left on it are removed."""

    def replied(query: InternalQuery) -> None:
        state.settings = NO_VALUES if query.completed >= len(steps) else unknown
        then(query)

    state, client, unknown = backend.state, backend.client, session_sql.UNKNOWN_SETTINGS
    if client is not None and client.conversation.dirty & (sql.SETTINGS | sql.UNTRACKED):
        state.settings = unknown
    have, want = backend.baseline.under(state.settings), backend.baseline.under(NO_VALUES)
    if steps := settings_replay.replay_steps(have, want, state.parameters):
        _send(backend, [settings_replay.as_query(steps), text], replied)
    else:
        state.settings = NO_VALUES
        _send(backend, [text], then)


def send_query(
    backend: "BackendConnection", text: bytes, then: Callable[[InternalQuery], None]
) -> None:
    """Runs `text`, which must work under any settings, and must leave no transaction open."""

    def replied(query: InternalQuery) -> None:
        if backend.state.status == ord("I"):
            then(query)
        else:
            give_up(backend, "a statement of the connection pooler left a transaction open")

    _send(backend, [text], replied)


def _send(
    backend: "BackendConnection", texts: list[bytes], then: Callable[[InternalQuery], None]
) -> None:
    if backend.client is not None:
        backend.client.relaying = False
    backend.query = InternalQuery(backend.state, len(texts))
    backend.on_reply = then
    backend.state.unnamed = None
    _set_deadline(backend, backend.pool.connect_timeout_s, _too_slow)
    backend.set_reading(True)
    backend.transport.write(b"".join(map(wire.query, texts)))


def _set_deadline(
    backend: "BackendConnection", delay_s: float, then: Callable[["BackendConnection"], None]
) -> None:
    _clear_deadline(backend)
    backend.deadline = asyncio.get_running_loop().call_later(delay_s, then, backend)


def _clear_deadline(backend: "BackendConnection") -> None:
    if backend.deadline is not None:
        backend.deadline.cancel()
        backend.deadline = None


def _too_slow(backend: "BackendConnection") -> None:
    backend.broke("the server did not answer within connect_timeout")


def own_reply_received(backend: "BackendConnection", data: bytes) -> None:
    query, then = backend.query, backend.on_reply
    if query is None or then is None:
        client = backend.client
        if client is not None and backend.cancels:
            backend.state.partial += data  # Relayed, or held against it, once the cancel lands.
        else:
            backend.broke("the server sent a message that answers nothing")
        return
    if not query.feed(data):
        return
    backend.query = backend.on_reply = backend.on_lost = None
    _clear_deadline(backend)
    backend.state.partial = query.reader.take_rest()
    if backend.client is not None and query.notifications:
        backend.client.write(query.notifications)
    then(query)


def resume(client: "ClientConnection", backend: "BackendConnection") -> None:
    """Goes back to relaying, with whatever either side sent meanwhile."""
    if client.left:
        reclaim(client)
        return
    honour_cancel(client)
    client.relay()
    if backend.state.partial and client.relaying:
        backend.data_received(b"")


def honour_cancel(client: "ClientConnection") -> None:
    """Fails the request that was cancelled while it waited behind a query of ours."""
    if client.cancel_due and starts_with_refusable_request(client.conversation):
        client.checking = False
        client.write(refuse_request(client.conversation, *CANCELLED))
    client.cancel_due = False


def ends_when_idle(backend: "BackendConnection") -> bool:
    """Whether a client's setting would have the server end it in the pool, or under another."""
    return backend.state.settings.items.get(b"idle_session_timeout", b"0") != b"0"


def release(client: "ClientConnection", backend: "BackendConnection") -> None:
    def was_reset(query: InternalQuery) -> None:
        backend.state.in_doubt |= query.error is not None
        honour_cancel(client)
        release(client, backend)

    if ends_when_idle(backend) and not backend.state.in_doubt:
        run_query(backend, b"", was_reset)
        backend.on_lost = client.release
        return
    if backend.state.partial:
        backend.state.in_doubt = True
    if client.strict and client.logged_in:
        # A function may have set a custom setting, which nothing lists.
        backend.state.settings = session_sql.UNKNOWN_SETTINGS
    client.release()


def hand_back(client: "ClientConnection", backend: "BackendConnection") -> None:
    """Ends the lease of a client who stays, and whose state is known."""

    def was_reset(query: InternalQuery) -> None:
        if query.error is not None or backend.state.status != ord("I"):
            # The client's transaction is over, so only the backend need suffer.
            log.warning("[%s] %s", client.pool.label, _reset_failure(query))
            backend.state.in_doubt = True
        operator_queries.account_for(backend, query)
        honour_cancel(client)
        release(client, backend)

    if backend.resets and (text := client.pool.reset_query):
        run_query(backend, text, was_reset)
        backend.on_lost = client.release
    else:
        release(client, backend)


def _reset_failure(query: InternalQuery) -> str:
    return f"server_reset_query failed: {query.error_text or 'it left a transaction open'}"


def settle(client: "ClientConnection", backend: "BackendConnection") -> None:
    """Decides what becomes of a backend that owes nothing, when it cannot simply go back."""
    conversation = client.conversation
    if conversation.dirty & sql.LOGINS and backend.state.status == ord("I"):
        client.pool.note_catalog_change(of_password=bool(conversation.dirty & sql.PASSWORDS))
        conversation.dirty &= ~(sql.LOGINS | sql.PASSWORDS)
    if client.left:
        reclaim(client)
    elif conversation.terminated:
        client.leave(reasons.CLIENT_CLOSED)
    elif backend.cancels:
        client.relaying = False  # The cancel must land before anything else runs.
    elif backend.state.status != ord("I"):
        if client.pool.mode == "statement":
            client.fail("08P01", "transaction blocks not allowed in statement pooling mode")
    elif client.dismissal:
        client.fail("57P01", client.dismissal)
    elif client.shares:
        client.settle_state()


def dismiss(client: "ClientConnection", text: str) -> None:
    """Ends a client's session at its next transaction boundary."""
    client.dismissal = text
    if client.backend is None and not client.waiting:
        client.fail("57P01", text)
    elif client.relaying:
        client.replies_passed()


def finish_last_requests(client: "ClientConnection", backend: "BackendConnection") -> None:
    """After Terminate, leaves once the requests ahead of it have been answered."""
    if client.conversation.copying or not backend.state.owes_ready():
        client.leave(reasons.CLIENT_CLOSED)


def cancel_query(client: "ClientConnection", done: Callable[[], None]) -> None:
    backend = client.backend
    if backend is not None and client.relaying and backend.state.owed:
        _cancel(backend, done)
        return
    if client.batch is not None:
        # A batched statement that does not end soon is interrupted anyway.
        client.cancel_due = True
    if backend is not None and backend.query is not None and client.conversation.held_size:
        client.cancel_due = True
    done()


def _cancel(backend: "BackendConnection", done: Callable[[], None] | None = None) -> None:
    def landed(acknowledged: bool) -> None:
        backend.cancels -= 1
        client = backend.client
        if not acknowledged:
            backend.state.in_doubt = True  # It may yet arrive, during someone else's query.
        if client is not None and not backend.cancels and not client.relaying:
            resume(client, backend)
        if done is not None:
            done()

    backend.cancels += 1
    backend_close.cancel(backend, landed)


def reclaim(client: "ClientConnection") -> None:
    """Takes the next step toward making a departed client's backend fit for another."""
    backend, conversation = client.backend, client.conversation
    if backend is None or backend.query is not None:
        return
    state = backend.state
    if state.in_doubt or conversation.dirty & sql.IRREVERSIBLE:
        give_up(backend, "the backend cannot be cleaned")
    elif not conversation.is_at_rest():
        _drain(client, backend)
    elif backend.cancels:
        client.relaying = False
    elif state.status != ord("I"):
        send_query(backend, session_sql.ROLLBACK, partial(_cleaned, client, backend, b""))
    elif client.logged_in and (text := client.pool.reset_query):
        then = partial(_was_reset, client, backend, _clean_up_sql(client, backend))
        run_query(backend, text, then)
    else:
        _clean_up(client, backend, _clean_up_sql(client, backend))


def _was_reset(
    client: "ClientConnection", backend: "BackendConnection", clean_up: bytes, query: InternalQuery
) -> None:
    if query.error is not None or backend.state.status != ord("I"):
        give_up(backend, _reset_failure(query))
    else:
        is_fresh = operator_queries.account_for(backend, query)
        _clean_up(client, backend, b"" if is_fresh else clean_up)


def _clean_up(client: "ClientConnection", backend: "BackendConnection", text: bytes) -> None:
    kept = backend.baseline.pins
    if not text:
        _clear_deadline(backend)
        release(client, backend)
    elif kept and (text == session_sql.RESET_SESSION or set(kept) & set(client.pins)):
        give_up(backend, "cleaning it would drop what connect_query made")
    else:
        run_query(backend, text, partial(_cleaned, client, backend, text))


def _clean_up_sql(client: "ClientConnection", backend: "BackendConnection") -> bytes:
    """Only for what is dirty. Known settings stay until a client with other ones comes."""
    conversation = client.conversation
    if conversation.was_just_discarded():
        backend.state.settings = backend.baseline.after_reset(conversation.startup_settings)
        return b""
    unchecked = (
        client.strict or not client.shares
    ) and conversation.pipeline != client.pipeline_checked
    made_state = conversation.dirty & (sql.SETTINGS | sql.PINS | sql.UNTRACKED)
    if unchecked or made_state or conversation.reported_change:
        return session_sql.RESET_SESSION
    return b"; ".join(session_sql.UNPIN_SQL[reason] for reason in client.pins)


def _cleaned(
    client: "ClientConnection", backend: "BackendConnection", reset: bytes, query: InternalQuery
) -> None:
    if query.error is not None or backend.state.status != ord("I"):
        give_up(backend, f"clean-up failed: {query.error_text}")
    elif not reset:
        reclaim(client)
    else:
        if reset == session_sql.RESET_SESSION:
            backend.state.settings = backend.baseline.after_reset(NO_VALUES)
        if reset == session_sql.RESET_SESSION or b"DEALLOCATE ALL" in reset:
            backend.state.cache.forget_all()
        release(client, backend)


def _drain(client: "ClientConnection", backend: "BackendConnection") -> None:
    conversation = client.conversation
    if (conversation.request_left and not conversation.dropping) or not client.relaying:
        give_up(backend, "the client left in the middle of a message")
        return
    if backend.deadline is not None:
        return  # Already draining.
    running = bool(backend.state.owed) and not conversation.copying
    give_up_at = asyncio.get_running_loop().time() + client.pool.connect_timeout_s
    _set_deadline(backend, _RECANCEL_S, partial(_still_draining, give_up_at))
    if running:
        _cancel(backend)
    conversation.take_held()
    conversation.terminated = conversation.shape_changed = False
    conversation.request_left = 0
    backend.set_reading(True)
    # A bare Sync would commit what the client never finished, such as a COPY that ate its Sync.
    unfinished = conversation.unsynced or conversation.mixed or conversation.fence_after_sync
    client.forward(_COPY_FAIL + (FAILING_REQUEST if unfinished else b"") + wire.SYNC)


def _still_draining(give_up_at: float, backend: "BackendConnection") -> None:
    if asyncio.get_running_loop().time() >= give_up_at:
        give_up(backend, "an abandoned query did not stop within connect_timeout")
        return
    _set_deadline(backend, _RECANCEL_S, partial(_still_draining, give_up_at))
    if backend.state.owed and not backend.cancels:
        _cancel(backend)  # A pipeline may hold several long statements.


def give_up(backend: "BackendConnection", text: str) -> None:
    """Ends the lease on a backend that cannot go on, and the client that depends on it."""
    _clear_deadline(backend)
    backend.state.in_doubt = True
    backend_close.close(backend, text)
    if backend.batch is not None:
        backend.batch.abandon(text)
    client = backend.client
    if client is None:
        return
    carry_on, backend.on_lost = backend.on_lost, None
    if carry_on is not None and not client.left:
        carry_on()
        return
    mid_reply = backend.state.reply_left > 0
    client.conversation.take_held()
    client.release()
    if not client.logged_in and not client.left:
        client.pool.login_replies.lost_backend(client, text)
    elif client.conversation.saw_fatal or mid_reply:
        client.leave(text)
    else:
        client.fail("08006", text)


def client_raised(client: "ClientConnection", error: Exception) -> None:
    if isinstance(error, wire.ProtocolError):
        client.fail(error.sqlstate, error.message)
        return
    log.error("[%s #c%d] internal error", client.pool.label, client.number, exc_info=error)
    if client.backend is not None:
        client.backend.state.in_doubt = True
    client.fail("XX000", "internal error in the connection pooler")


def backend_raised(backend: "BackendConnection", error: Exception) -> None:
    client = backend.client
    if isinstance(error, wire.BadRequest) and client is not None:
        client.fail(error.sqlstate, error.message)
    elif isinstance(error, wire.ProtocolError):
        give_up(backend, error.message)
    else:
        log.error("[%s] internal error", backend.pool.label, exc_info=error)
        give_up(backend, "internal error in the connection pooler")
