"""The final value of each key that can be set at several levels. Only this file knows their order.

A user's value beats its database's, which beats the one in `general`. The first level that sets a
key decides, even with 0.
"""

from typing import TypeVar

from msgspec import Struct

from pgbaton.actors.topology.settings import (
    Batching,
    Database,
    General,
    Overrides,
    PoolMode,
    Role,
    SessionState,
    User,
)

_T = TypeVar("_T")
_DEFAULT_EVICTION_AGE_MS = 30_000
_NO_ROLE = Role()
_NO_USER = User(username="", password="", pool_size=1)


class Timeouts(Struct, frozen=True, kw_only=True, gc=False):
    """In milliseconds, under the names of their keys. 0 is no limit."""

    client_login_timeout: int
    client_idle_timeout: int
    idle_transaction_timeout: int
    query_timeout: int
    transaction_timeout: int
    query_wait_timeout: int  # 0 never waits.


class PoolSettings(Struct, frozen=True, kw_only=True, gc=False):
    """Durations are milliseconds."""

    name: str  # The database, as clients name it.
    # For the keys that have only one level.
    general: General
    database: Database
    user: User

    mode: PoolMode
    session_state: SessionState
    timeouts: Timeouts
    connect_timeout: int
    idle_timeout: int
    server_lifetime: int
    eviction_age: int
    overflow_pool_size: int
    max_db_client_connections: int
    max_server_connections: int  # As this entry has it. Others on its server may lower it.
    pin_limit: int
    has_default_pin_limit: bool
    parallel_creates: int
    scaling_warm_pool_ratio: int
    scaling_fast_retries: int
    statement_batching: Batching
    statement_cache_size: int
    server_database: str
    startup_parameters: dict[str, str]  # By lower-case name. They beat a client's own values.
    login_defaults: dict[str, str]  # A client's own values beat these.
    reset_query: bytes  # Runs before a backend goes back to the pool, ahead of our own clean-up.

    @property
    def connect_timeout_s(self) -> float:
        return self.connect_timeout / 1000

    @property
    def resets_every_lease(self) -> bool:
        return self.mode != "session" and bool(self.reset_query)


def _first(own: _T | None, default: _T) -> _T:
    return default if own is None else own


def default_pin_limit(backends: int) -> int:
    return max(1, backends * 3 // 4)


def database_client_cap(general: General, database: Database) -> int:
    return _first(database.max_db_client_connections, general.max_db_client_connections)


def resolve_timeouts(
    general: General, database: Overrides | None, user: Overrides | None
) -> Timeouts:
    """For a client who has no pool, or whose pool is that of another user."""
    database, user = database or _NO_ROLE, user or _NO_ROLE
    return Timeouts(
        **{
            key: _first(getattr(user, key), _first(getattr(database, key), getattr(general, key)))
            for key in Timeouts.__struct_fields__
        }
    )


def resolve(general: General, name: str, database: Database, user: User = _NO_USER) -> PoolSettings:
    """Without a `user`, what the database gives one who sets nothing."""
    mode = user.pool_mode or database.pool_mode
    pins = _first(database.max_pinned_backends, general.max_pinned_backends)
    creates = general.scaling_max_parallel_creates
    resets = mode == "session" or general.server_reset_query_always
    named = {"application_name": database.application_name} if database.application_name else {}
    return PoolSettings(
        name=name,
        general=general,
        database=database,
        user=user,
        mode=mode,
        session_state=database.session_state or general.session_state,
        timeouts=resolve_timeouts(general, database, user),
        connect_timeout=database.connect_timeout or general.connect_timeout,
        idle_timeout=_first(database.idle_timeout, general.idle_timeout),
        server_lifetime=_first(
            user.server_lifetime, _first(database.server_lifetime, general.server_lifetime)
        ),
        eviction_age=_first(database.min_connection_lifetime, _DEFAULT_EVICTION_AGE_MS),
        overflow_pool_size=_first(
            user.overflow_pool_size, _first(database.overflow_pool_size, general.overflow_pool_size)
        ),
        max_db_client_connections=database_client_cap(general, database),
        max_server_connections=_first(
            database.max_server_connections, general.max_server_connections
        ),
        pin_limit=_first(pins, default_pin_limit(user.pool_size)),
        has_default_pin_limit=pins is None,
        parallel_creates=min(creates, general.max_concurrent_creates or creates),
        scaling_warm_pool_ratio=_first(
            database.scaling_warm_pool_ratio, general.scaling_warm_pool_ratio
        ),
        scaling_fast_retries=_first(database.scaling_fast_retries, general.scaling_fast_retries),
        statement_batching=database.statement_batching or general.statement_batching,
        statement_cache_size=database.server_prepared_statements_cache_size
        or general.server_prepared_statements_cache_size
        or database.prepared_statements_cache_size
        or general.prepared_statements_cache_size,
        server_database=database.server_database or name,
        startup_parameters=_lowered(general.startup_parameters)
        | _lowered(database.startup_parameters),
        login_defaults=named | _lowered(database.server_login_parameters),
        reset_query=(general.server_reset_query or "").strip().encode() if resets else b"",
    )


def _lowered(parameters: dict[str, str]) -> dict[str, str]:
    return {name.lower(): text for name, text in parameters.items()}
