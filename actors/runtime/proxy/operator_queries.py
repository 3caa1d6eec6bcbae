"""Keeps the records of a backend true after SQL from the config file, whatever that did."""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.session import session_sql
from pgbaton.protocol.session.values import NO_VALUES

if TYPE_CHECKING:
    from pgbaton.actors.runtime.proxy.connections import BackendConnection


def account_for(backend: "BackendConnection", query: InternalQuery) -> bool:
    """Returns whether the query left the session as it was at login."""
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
