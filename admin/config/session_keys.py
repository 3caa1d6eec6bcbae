"""Rules for the keys that shape a backend's session."""

import re

from pgbaton.actors.settings import Database, General, Settings, startup_parameters_of
from pgbaton.admin.config.errors import Findings, KeyPath

# PostgreSQL reads a startup packet of 10,000 bytes; the rest is for the user and the database.
_MAX_PARAMETER_BYTES = 9488
_NAME = re.compile("[A-Za-z_][A-Za-z0-9_.]*")
_RESERVED = ("user", "database", "replication", "options", "role", "session_authorization")


def session_conflicts(settings: Settings) -> Findings:
    general = settings.general
    key = ("general", "startup_parameters")
    yield from _parameter_conflicts(key, general.startup_parameters)
    yield from _size_conflicts(key, general, Database())
    for name, database in settings.pools.items():
        pool_key = ("pools", name, "startup_parameters")
        if database.startup_parameters:
            yield from _parameter_conflicts(pool_key, database.startup_parameters)
            yield from _size_conflicts(pool_key, general, database)
        mode = database.session_state or general.session_state
        if not database.cleanup_server_connections and mode != "off":
            yield (
                ("pools", name, "cleanup_server_connections"),
                "can be false only with session_state: off, as it lets state reach other clients",
            )


def _parameter_conflicts(key: KeyPath, parameters: dict[str, str]) -> Findings:
    spellings: dict[str, str] = {}
    for name, value in parameters.items():
        folded = name.lower()
        if not _NAME.fullmatch(name):
            yield (*key, name), "expected a setting's name: letters, digits, _ and dots"
        elif folded in _RESERVED or folded.startswith("_pq_."):
            yield (*key, name), "is part of the login and cannot be set here"
        elif spellings.setdefault(folded, name) != name:
            yield (*key, name), f'is the same setting as "{spellings[folded]}"'
        elif "\0" in value:
            yield (*key, name), "expected a value without a NUL character"


def _size_conflicts(key: KeyPath, general: General, database: Database) -> Findings:
    merged = startup_parameters_of(general, database)
    size = sum(len(name) + len(value.encode()) + 2 for name, value in merged.items())
    if size > _MAX_PARAMETER_BYTES:
        yield key, f"expected at most {_MAX_PARAMETER_BYTES} bytes for one login, found {size}"
