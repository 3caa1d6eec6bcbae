"""The SQL that gives a backend a client's settings, and what to do when a part of it fails."""

import re
from collections.abc import Collection
from typing import Literal, NamedTuple

from pgbaton.protocol.session.session_sql import (
    EQUALS,
    IDENTITY,
    OWN_TRANSACTION,
    TIMEOUTS,
    UNSET,
    literal,
)
from pgbaton.protocol.session.values import Values, major_version

Remedy = Literal["retry", "replace backend", "take role", "drop setting", "none"]

# The object that one of these names can be dropped while a session goes on.
_NAMING_OBJECTS = (
    b"default_table_access_method",
    b"default_tablespace",
    b"default_text_search_config",
    b"temp_tablespaces",
)
_SET_TEMP_BUFFERS = re.compile(
    rb"""\bset(?:_config\s*\(\s*'|\s+(?:session\s+|local\s+)?"?)temp_buffers['"]?"""
    rb"\s*(?:=|to\b|,)\s*'?(\d[\w. ]{0,20})",
    re.IGNORECASE,
)
_EXTENSION_SETTING = re.compile(rb"([a-z_]\w*)(?:\.[a-z_]\w*)+")
# Of a wrong value, a reserved prefix, a missing privilege and a setting that is fixed at start.
_LIBRARY_REFUSALS = (b"22023", b"42602", b"42501", b"55P02")
_CANCELLED, _NO_PRIVILEGE = b"57014", b"42501"


class ReplayStep(NamedTuple):
    sql: bytes  # One statement.
    name: bytes = b""  # The setting that it sets, if any.


def as_query(steps: list[ReplayStep]) -> bytes:
    return b"; ".join(step.sql for step in steps)


def cleaned_application_name(name: bytes, parameters: Values) -> bytes:
    """As the server that reported `parameters` keeps it."""
    escapes = not 0 < major_version(parameters) < 16
    return b"".join(
        bytes([byte]) if 32 <= byte < 127 else b"\\x%02x" % byte if escapes else b"?"
        for byte in name[:63]
    )


def replay_steps(
    current: Values, wanted: Values, parameters: Values, privileged: Collection[bytes] = ()
) -> list[ReplayStep]:
    """Turns a backend with the `current` settings into one with the `wanted` ones.

    The steps are one transaction. `privileged` settings are set under a role that may.
    """
    if current is wanted:
        return []
    have, want = current.items, wanted.items
    steps = [ReplayStep(OWN_TRANSACTION)]
    if any(name in have for name in IDENTITY):
        steps += [ReplayStep(b"SET SESSION AUTHORIZATION DEFAULT"), ReplayStep(b"RESET ROLE")]
        have = {name: value for name, value in have.items() if name not in IDENTITY}
    if any(_needs_reset(name, value, want.get(name)) for name, value in have.items()):
        steps.append(ReplayStep(b"RESET ALL"))
        have = {}
    # An identity may take away the right to set others, and a short timeout the time to.
    last = (*sorted(privileged), *IDENTITY, *TIMEOUTS)
    for name in (*(name for name in want if name not in last), *last):
        if name in want and have.get(name) != want[name]:
            if name in privileged:
                steps.append(ReplayStep(_take_role_sql(name, parameters), name))
            steps.append(ReplayStep(_set_sql(name, want[name], parameters), name))
    return steps


def _needs_reset(name: bytes, value: bytes, wanted: bytes | None) -> bool:
    if wanted is None:
        return value != UNSET
    # A date style may give only the format or only the order, and keeps the rest.
    return wanted != value and (wanted == UNSET or name == b"datestyle")


def _set_sql(name: bytes, value: bytes, parameters: Values) -> bytes:
    """The length keeps values, which the client's encoding may not hold, out of the reply."""
    if value == UNSET:
        return (
            b"SELECT pg_catalog.length(pg_catalog.set_config(%s, NULL, false))"
            b" WHERE pg_catalog.current_setting(%s, true) IS NULL" % (literal(name), literal(name))
        )
    if name == b"application_name" and not _is_valid_text(value, parameters):
        value = cleaned_application_name(value, parameters)  # A startup packet may hold any bytes.
    call = b"pg_catalog.set_config(%s, %s, false)" % (literal(name), literal(value))
    return b"SELECT pg_catalog.length(%s)" % call


def _is_valid_text(value: bytes, parameters: Values) -> bool:
    is_utf8 = parameters.items.get(b"server_encoding") == b"UTF8"
    return value.isascii() or (is_utf8 and value.decode(errors="ignore").encode() == value)


def _take_role_sql(name: bytes, parameters: Values) -> bytes:
    """Until the transaction ends, and only a role that the client could take itself."""
    major = major_version(parameters)
    may_set = b"rolsuper"
    if major >= 15:
        may_set = b"pg_catalog.has_parameter_privilege(oid, %s, 'SET')" % literal(name)
    return (
        b"SELECT pg_catalog.length(pg_catalog.set_config('role', name, true)) FROM"
        b" (SELECT rolname::pg_catalog.text FROM pg_catalog.pg_roles"
        b" WHERE pg_catalog.pg_has_role(SESSION_USER, oid, '%s') AND %s"
        b" ORDER BY rolname %s SESSION_USER DESC LIMIT 1) AS roles (name)"
    ) % (b"SET" if major >= 16 else b"MEMBER", may_set, EQUALS)


def remedy_for(name: bytes, error: dict[bytes, bytes]) -> Remedy:
    """For a setting that the session has had, and that a backend has now refused."""
    sqlstate = error.get(b"C")
    if sqlstate == _CANCELLED:
        return "retry"  # A statement_timeout that another client left.
    if not name or (name == b"temp_buffers" and has_fixed_temp_buffers(error)):
        return "replace backend"
    if sqlstate == _NO_PRIVILEGE and name not in IDENTITY:
        return "take role"
    return "drop setting" if may_be_dropped(name) else "none"


def may_be_dropped(name: bytes) -> bool:
    """PostgreSQL itself drops an extension's setting that proves wrong when the library loads."""
    return b"." in name or name in _NAMING_OBJECTS


def has_fixed_temp_buffers(error: dict[bytes, bytes]) -> bool:
    """It is fixed once a backend has used temporary tables. Only that refusal has a detail."""
    return b"D" in error


def temp_buffers_trial(request: bytes) -> bytes:
    """SQL that tries the `temp_buffers` that `request` seems to set, if any, and keeps nothing."""
    found = _SET_TEMP_BUFFERS.search(request)
    if found is None:
        return b""
    return b"%s; SET LOCAL temp_buffers = %s" % (OWN_TRANSACTION, literal(found[1]))


def refusing_library(name: bytes, error: dict[bytes, bytes]) -> bytes:
    """The prefix of a setting that would have been taken, had its library not been loaded."""
    found = _EXTENSION_SETTING.fullmatch(name)
    return found[1] if found and error.get(b"C") in _LIBRARY_REFUSALS else b""
