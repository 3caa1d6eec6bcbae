"""Runs SQL of ours, or from the config file, on a backend, and keeps its records true."""

from collections.abc import Callable

from msgspec.structs import replace

from pgbaton.actors.runtime.proxy.server import BackendConnection
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.session import session_sql, settings_replay
from pgbaton.protocol.session.values import NO_VALUES

OnReply = Callable[[InternalQuery], None]


def run_query(backend: BackendConnection, text: bytes, then: OnReply) -> None:
    """Runs `text` on an idle backend, once the settings that clients left on it are removed."""

    def replied(query: InternalQuery) -> None:
        is_reset = query.completed >= len(steps)
        state.settings = NO_VALUES if is_reset else session_sql.UNKNOWN_SETTINGS
        then(query)

    state = backend.state
    have, want = backend.baseline.under(state.settings), backend.baseline.under(NO_VALUES)
    steps = settings_replay.replay_steps(have, want, state.parameters)
    backend.send_queries([settings_replay.as_query(steps), text] if steps else [text], replied)


def send_query(backend: BackendConnection, text: bytes, then: OnReply) -> None:
    """Runs `text`, which must work under any settings, and must leave no transaction open."""

    def replied(query: InternalQuery) -> None:
        if backend.state.status == ord("I"):
            then(query)
        else:
            backend.give_up("a statement of the connection pooler left a transaction open")

    backend.send_queries([text], replied)


def account_for(backend: BackendConnection, query: InternalQuery) -> bool:
    """For SQL from the config file. Returns whether it left the session as it was at login."""
    state = backend.state
    if query.last_tag == session_sql.RESET_SESSION:
        state.cache.forget_all()
        state.settings = backend.baseline.after_reset(NO_VALUES)
        backend.baseline = replace(backend.baseline, pins=())
        return True
    state.settings = session_sql.UNKNOWN_SETTINGS
    for plan in list(state.cache.aliases):
        state.cache.discard(plan)  # Closing one that is already gone is no error.
    return False


def reset_failure(backend: BackendConnection, query: InternalQuery) -> str:
    """Why `server_reset_query` has left the backend unfit; empty if it has not."""
    if query.error is None and backend.state.status == ord("I"):
        return ""
    return f"server_reset_query failed: {query.error_text or 'it left a transaction open'}"
