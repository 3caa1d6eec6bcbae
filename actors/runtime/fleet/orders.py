"""What the main process tells its workers."""

from msgspec import Struct

from pgbaton.actors.settings import Settings


class Orders(Struct, frozen=True, kw_only=True):
    """The whole of the operator's state, so that a worker that missed a command catches up."""

    settings: Settings
    log_filter: str
    paused: frozenset[str] = frozenset()
    version: int = 0
    reloads: int = 0  # A reload reads certificates again even if no setting changed.
    # How often RECONNECT has named each database.
    reconnects: dict[str, int] = {}


class Enrolment(Struct, frozen=True, kw_only=True):
    """Travels with the main process's standard error, and then the listeners."""

    orders: Orders
    log_as_json: bool
    default_log_filter: str
    trace_file: str | None
    tracing: bool  # TRACE START is in force.
