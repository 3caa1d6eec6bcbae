"""Rules for the keys that shape a backend's session."""

from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.settings import Database, General, Settings
from pgbaton.admin.config.errors import Findings, KeyPath
from pgbaton.protocol.session.parameters import MAX_PARAMETER_BYTES, parameter_problems, size_of


def session_conflicts(settings: Settings) -> Findings:
    general = settings.general
    if "\0" in (general.login_notify_message or ""):
        yield ("general", "login_notify_message"), "cannot hold a NUL character"
    key = ("general", "startup_parameters")
    yield from _parameter_conflicts(key, general.startup_parameters)
    yield from _size_conflicts(key, general, Database())
    for name in ("server_check_query", "server_reset_query"):
        yield from _sql_conflicts(("general", name), getattr(general, name))
    for name, database in settings.pools.items():
        yield from _sql_conflicts(("pools", name, "connect_query"), database.connect_query)
        if database.server_login_parameters:
            login_key = ("pools", name, "server_login_parameters")
            yield from _parameter_conflicts(login_key, database.server_login_parameters)
            yield from _size_conflicts(login_key, general, database)
        pool_key = ("pools", name, "startup_parameters")
        if database.startup_parameters:
            yield from _parameter_conflicts(pool_key, database.startup_parameters)
            yield from _size_conflicts(pool_key, general, database)
        mode = resolve(general, name, database).session_state
        if not database.cleanup_server_connections and mode != "off":
            yield (
                ("pools", name, "cleanup_server_connections"),
                "can be false only with session_state: off, as it lets state reach other clients",
            )


def _sql_conflicts(key: KeyPath, sql: str | None) -> Findings:
    if sql and "\0" in sql:
        yield key, "expected SQL without a NUL character"


def _parameter_conflicts(key: KeyPath, parameters: dict[str, str]) -> Findings:
    for name, problem in parameter_problems(parameters):
        yield (*key, name), problem


def _size_conflicts(key: KeyPath, general: General, database: Database) -> Findings:
    merged = database.server_login_parameters | resolve(general, "", database).startup_parameters
    size = size_of(merged)
    if size > MAX_PARAMETER_BYTES:
        yield key, f"expected at most {MAX_PARAMETER_BYTES} bytes for one login, found {size}"
