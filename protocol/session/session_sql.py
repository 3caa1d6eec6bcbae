"""The SQL that reads a session's state from a backend, and that removes it.

It runs under whatever search_path and encoding the client chose, so names are qualified, the
text is ASCII, and other bytes travel as hex.
"""

import re
from collections.abc import Iterable

from pgbaton.protocol.session.values import Values, major_version, shared

Rows = list[list[bytes | None]]

# RESET ALL leaves these alone, and they are set last: they may take away the right to set others.
IDENTITY = (b"session_authorization", b"role")
_TRANSACTION_ONLY = (b"transaction_isolation", b"transaction_read_only", b"transaction_deferrable")
_PLAIN_TEXT = re.compile(rb"[ -&(-\[\]-~]*")  # Printable, without a quote or a backslash.
EQUALS = b"OPERATOR(pg_catalog.=)"

TIMEOUTS = (b"statement_timeout", b"transaction_timeout")
# Under a client's serializable default our SQL could wait for others, or fail on a standby.
OWN_TRANSACTION = b"SET TRANSACTION ISOLATION LEVEL READ COMMITTED"
# No value holds a zero byte. This one is of a custom setting that exists and is at its default.
UNSET = b"\0"
_TOO_LARGE = b"\0\0"
LARGEST_SETTING = 4 << 20  # A larger one is not copied between backends.
LARGE_SETTING_PIN = "setting over 4 MB"

RESET_SESSION = b"DISCARD ALL"
ROLLBACK = b"ROLLBACK"
FORGET_SEQUENCES = b"DISCARD SEQUENCES"
# nextval locks its sequence until the transaction ends, which shows that lastval is the client's.
FORGET_UNUSED_SEQUENCES = (
    b"DO $$BEGIN IF NOT EXISTS (SELECT FROM pg_catalog.pg_locks JOIN pg_catalog.pg_sequence"
    b" ON relation %s seqrelid WHERE pid %s pg_catalog.pg_backend_pid())"
    b" THEN DISCARD SEQUENCES; END IF; END$$" % (EQUALS, EQUALS)
)
# A backend with these is reset in full before its next client.
UNKNOWN_SETTINGS = shared({b"": b"", b"role": b""})
# SET would quote the whole value of these as one item of a list.
_QUOTED_LISTS = (b"search_path", b"temp_tablespaces")
_LIST_ITEM = re.compile(rb'[a-z_][a-z0-9_]*|"(?![a-z_][a-z0-9_]*")[^"]+"')
_PLAIN_NAME = re.compile(rb"[a-z_][a-z0-9_.]{0,62}")
_NEEDS_ESCAPE = re.compile(rb"[^ -&(-\[\]-~]")
UNPIN_SQL = {
    "temporary object": b"DISCARD TEMP",
    "advisory lock": b"SELECT pg_catalog.pg_advisory_unlock_all()",
    "LISTEN": b"UNLISTEN *",
    "held cursor": b"CLOSE ALL",
    "SQL PREPARE": b"DEALLOCATE ALL",
    LARGE_SETTING_PIN: b"RESET ALL",
}

_PINS = {
    "temporary object": b"pg_depend WHERE refclassid %s 2615::pg_catalog.oid"
    b" AND refobjid %s pg_catalog.pg_my_temp_schema()" % (EQUALS, EQUALS),
    "advisory lock": b"pg_locks WHERE locktype %s 'advisory'"
    b" AND pid %s pg_catalog.pg_backend_pid()" % (EQUALS, EQUALS),
    "LISTEN": b"pg_listening_channels()",
    "held cursor": b"pg_cursors WHERE is_holdable",
    "SQL PREPARE": b"pg_prepared_statements WHERE from_sql",
}
_READ_PINS = b"SELECT " + b", ".join(
    b"EXISTS (SELECT FROM pg_catalog.%s)" % source for source in _PINS.values()
)


LOGIN_TRIGGERS = (
    b"%s; SELECT EXISTS (SELECT FROM pg_catalog.pg_event_trigger WHERE evtevent %s 'login')"
    % (OWN_TRANSACTION, EQUALS)
)
# A trigger may call any routine, and nothing lists the custom settings that it made.
NAMES_IN_ROUTINES = (
    b"%s; SELECT DISTINCT pg_catalog.encode(pg_catalog.convert_to(found[1],"
    b" pg_catalog.getdatabaseencoding()), 'hex') FROM pg_catalog.pg_proc,"
    b" pg_catalog.regexp_matches(coalesce(pg_catalog.pg_get_function_sqlbody(oid), prosrc),"
    b" $r$(?:set_config\\s*\\(\\s*'+|set\\s+(?:session\\s+)?)([\\w$\"]+(?:\\.[\\w$\"]+)+)$r$, 'gi')"
    b" AS found WHERE oid OPERATOR(pg_catalog.>=) 16384::pg_catalog.oid LIMIT 1000"
) % OWN_TRANSACTION


def literal(value: bytes) -> bytes:
    if _PLAIN_TEXT.fullmatch(value):
        return b"'%s'" % value
    return (
        b"pg_catalog.convert_from(pg_catalog.decode('%s', 'hex'), pg_catalog.getdatabaseencoding())"
        % value.hex().encode()
    )


def _as_hex(expression: bytes) -> bytes:
    return (
        b"pg_catalog.encode(pg_catalog.convert_to(%s, pg_catalog.getdatabaseencoding()), 'hex')"
        % expression
    )


def _constant(value: bytes) -> bytes:
    """A string constant, for where no expression may stand."""
    return b"E'%s'" % _NEEDS_ESCAPE.sub(lambda byte: b"\\x%02x" % byte[0][0], value)


def _set_items(name: bytes, value: bytes) -> list[bytes]:
    """What SET must be given to arrive at exactly `value`; nothing if it cannot."""
    if name not in _QUOTED_LISTS and not name.endswith(b"_libraries"):
        return [value]
    items = value.split(b", ")
    return [item.strip(b'"') for item in items] if all(map(_LIST_ITEM.fullmatch, items)) else []


def set_sql(name: bytes, value: bytes, local: bool) -> bytes:
    """One statement that returns no rows. SET is preferred, as it takes no snapshot."""
    if _PLAIN_NAME.fullmatch(name) and (items := _set_items(name, value)):
        constants = b", ".join(map(_constant, items))
        return b'SET %s"%s" TO %s' % (b"LOCAL " if local else b"", name, constants)
    arguments = (literal(name), literal(value), b"true" if local else b"false")
    return b"SELECT WHERE pg_catalog.set_config(%s, %s, %s) IS NULL" % arguments


def as_one_statement(statements: list[bytes]) -> bytes:
    steps = b"".join(b"EXECUTE %s; " % _dollar_quoted(statement) for statement in statements)
    return b"DO " + _dollar_quoted(b"BEGIN %sEND" % steps)


def _dollar_quoted(text: bytes) -> bytes:
    """For a client's own text, whose bytes the server must convert from the client's encoding."""
    tag = b"q"
    while b"$" + tag in text:
        tag += b"q"
    return b"$%s$%s$%s$" % (tag, text, tag)


def _timeouts(major: int) -> tuple[bytes, ...]:
    return TIMEOUTS if major >= 17 else TIMEOUTS[:1]


def _value(expression: bytes) -> bytes:
    return (
        b"CASE WHEN pg_catalog.octet_length(%s) OPERATOR(pg_catalog.>) %d THEN '%s' ELSE %s END"
        % (expression, LARGEST_SETTING, _TOO_LARGE.hex().encode(), _as_hex(expression))
    )


def _read_settings_sql(custom_names: Iterable[bytes]) -> bytes:
    """Rows of a name, its value, and what RESET would give if that cannot be told otherwise."""
    listed = b"SELECT %s, %s, NULL FROM %%s WHERE source %s 'session'" % (
        _as_hex(b"name"),
        _value(b"setting"),
        EQUALS,
    )
    current = _value(b"pg_catalog.current_setting(name, true)")
    identity = b"SELECT %s, %s, NULL FROM (VALUES ('%s'), ('%s')) AS named (name)" % (
        _as_hex(b"name"),
        current,
        *IDENTITY,
    )
    everything = listed % b"pg_catalog.pg_settings"
    # pg_settings hides some rows from a lesser role, and either role may be the lesser.
    as_client = everything + b" AND NOT CURRENT_USER %s SESSION_USER" % EQUALS
    if names := b", ".join(
        b"(%s)" % literal(name) for name in sorted(custom_names) if b"." in name
    ):
        # A name that a library has defined is listed, and counts only if the session has set it.
        everything = (
            b"WITH known AS MATERIALIZED (SELECT name, setting, source FROM pg_catalog.pg_settings)"
            b" %s UNION ALL SELECT %s, %s, %s FROM (VALUES %s) AS named (name) WHERE CASE"
            b" WHEN NOT name %s ANY (SELECT pg_catalog.lower(name) FROM known)"
            b" THEN pg_catalog.current_setting(name, true) IS NOT NULL END"
        ) % (
            listed % b"known",
            _as_hex(b"name"),
            current,
            _as_hex(b"pg_catalog.set_config(name, NULL, true)"),
            names,
            EQUALS,
        )
    default_role = b"SELECT %s" % _as_hex(b"pg_catalog.set_config('role', NULL, true)")
    as_login = b"SET LOCAL SESSION AUTHORIZATION DEFAULT; SET LOCAL ROLE NONE"
    return b"; ".join((identity + b" UNION ALL " + as_client, as_login, everything, default_role))


def read_state_sql(
    settings: bool, custom_names: Iterable[bytes], aliased: bool, parameters: Values
) -> bytes:
    """Two rows for each timeout and one of pins; with `settings`, theirs and the default role's.

    Unless statements are `aliased`, any named statement is a pin.
    """
    statements = [OWN_TRANSACTION]
    for name in _timeouts(major_version(parameters)):
        # The client's timeouts are not meant for our statements.
        statements += [b"SHOW " + name, b"SET LOCAL %s TO DEFAULT" % name, b"SHOW " + name]
    statements.append(_READ_PINS if aliased else _READ_PINS.replace(b" WHERE from_sql", b""))
    if settings:
        statements.append(_read_settings_sql(custom_names))
    return b"; ".join(statements)


def _pins_index(rows: Rows) -> int:
    return next(index for index, row in enumerate(rows) if len(row) == len(_PINS))


def pins_in(rows: Rows) -> tuple[str, ...]:
    held = rows[_pins_index(rows)]
    return tuple(reason for reason, flag in zip(_PINS, held, strict=True) if flag == b"t")


def _from_hex(text: bytes | None) -> bytes:
    return bytes.fromhex((text or b"").decode())


def settings_in(rows: Rows, login_user: bytes, startup: Values) -> Values:
    """What differs from a fresh login as `login_user`, or overrides a `startup` value."""
    index = _pins_index(rows)
    shown = [row[0] or b"" for row in rows[:index]]
    found = {
        name: value
        for name, value, default in zip(TIMEOUTS, shown[::2], shown[1::2], strict=False)
        if value != default or name in startup.items
    }
    for name_in_hex, value_in_hex, default_in_hex in rows[index + 1 : -1]:
        name = _from_hex(name_in_hex).lower()
        is_unset = value_in_hex == default_in_hex and name not in startup.items
        found[name] = UNSET if is_unset else _from_hex(value_in_hex)
    for name in _TRANSACTION_ONLY:
        found.pop(name, None)
    if found[b"session_authorization"] == login_user and startup.items.keys().isdisjoint(IDENTITY):
        del found[b"session_authorization"]
        if found[b"role"] == _from_hex(rows[-1][0]):
            del found[b"role"]
    return shared(found)


def names_in(rows: Rows) -> set[bytes]:
    return {_from_hex(row[0]).replace(b'"', b"").lower() for row in rows}


def has_large_setting(settings: Values) -> bool:
    return _TOO_LARGE in settings.items.values()
