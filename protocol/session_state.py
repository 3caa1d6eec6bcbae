"""The SQL that reads a session's state from a backend, and that gives it to another.

It runs under whatever search_path and encoding the client chose, so names are qualified, the
text is ASCII, and other bytes travel as hex.
"""

import re
from collections.abc import Iterable

from pgbaton.protocol.values import Values, shared

# RESET ALL leaves these alone, and they are set last: they may take away the right to set others.
IDENTITY = (b"session_authorization", b"role")
_TRANSACTION_ONLY = (b"transaction_isolation", b"transaction_read_only", b"transaction_deferrable")
_PLAIN_TEXT = re.compile(rb"[ -&(-\[\]-~]*")  # Printable, without a quote or a backslash.
_IS = b"OPERATOR(pg_catalog.=)"

RESET_SESSION = b"DISCARD ALL"
ROLLBACK = b"ROLLBACK"
FORGET_SEQUENCES = b"DISCARD SEQUENCES"
# nextval locks its sequence until the transaction ends, which shows that lastval is the client's.
FORGET_UNUSED_SEQUENCES = (
    b"DO $$BEGIN IF NOT EXISTS (SELECT FROM pg_catalog.pg_locks JOIN pg_catalog.pg_sequence"
    b" ON relation %s seqrelid WHERE pid %s pg_catalog.pg_backend_pid())"
    b" THEN DISCARD SEQUENCES; END IF; END$$" % (_IS, _IS)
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
}

_PINS = {
    "temporary object": b"pg_depend WHERE refclassid %s 2615::pg_catalog.oid"
    b" AND refobjid %s pg_catalog.pg_my_temp_schema()" % (_IS, _IS),
    "advisory lock": b"pg_locks WHERE locktype %s 'advisory'"
    b" AND pid %s pg_catalog.pg_backend_pid()" % (_IS, _IS),
    "LISTEN": b"pg_listening_channels()",
    "held cursor": b"pg_cursors WHERE is_holdable",
    "SQL PREPARE": b"pg_prepared_statements WHERE from_sql",
}
_READ_PINS = b"SELECT " + b", ".join(
    b"EXISTS (SELECT FROM pg_catalog.%s)" % source for source in _PINS.values()
)


def _literal(value: bytes) -> bytes:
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
    arguments = (_literal(name), _literal(value), b"true" if local else b"false")
    return b"SELECT WHERE pg_catalog.set_config(%s, %s, %s) IS NULL" % arguments


def as_one_statement(statements: list[bytes]) -> bytes:
    steps = b"".join(b"EXECUTE %s; " % _constant(statement) for statement in statements)
    return b"DO " + _constant(b"BEGIN %sEND" % steps)


def apply_settings_sql(current: Values, wanted: Values) -> bytes:
    """Turns a backend with the `current` settings into one with the `wanted` ones."""
    have, want = current.items, wanted.items
    statements = []
    if any(name in have for name in IDENTITY):
        statements += [b"SET SESSION AUTHORIZATION DEFAULT", b"RESET ROLE"]
        have = {name: value for name, value in have.items() if name not in IDENTITY}
    if not have.keys() <= want.keys():
        statements.append(b"RESET ALL")
        have = {}
    names = [name for name in want if name not in IDENTITY and have.get(name) != want[name]]
    names += [name for name in IDENTITY if name in want]
    if names:
        # The length keeps values, which the client's encoding may not hold, out of the reply.
        calls = (
            b"pg_catalog.set_config(%s, %s, false)" % (_literal(name), _literal(want[name]))
            for name in names
        )
        statements += [b"SELECT pg_catalog.length(%s)" % call for call in calls]
    return b"; ".join(statements)


def read_state_sql(settings: bool, custom_names: Iterable[bytes], aliased: bool) -> bytes:
    """A row of pins; with `settings`, then a row for each setting and one for the default role.

    Unless statements are `aliased`, any named statement is a pin.
    """
    pins = _READ_PINS if aliased else _READ_PINS.replace(b" WHERE from_sql", b"")
    if not settings:
        return pins
    names = b", ".join(b"(%s)" % _literal(name) for name in (*IDENTITY, *sorted(custom_names)))
    # pg_settings hides some rows from a lesser role, so it is read as the user who logged in.
    return (
        b"%s; SELECT %s, %s FROM (VALUES %s) AS named (name);"
        b" SET LOCAL SESSION AUTHORIZATION DEFAULT; SET LOCAL ROLE NONE;"
        b" SELECT %s, %s FROM pg_catalog.pg_settings WHERE source %s 'session'; SELECT %s"
    ) % (
        pins,
        _as_hex(b"name"),
        _as_hex(b"pg_catalog.current_setting(name, true)"),
        names,
        _as_hex(b"name"),
        _as_hex(b"setting"),
        _IS,
        _as_hex(b"pg_catalog.set_config('role', NULL, true)"),
    )


def pins_in(rows: list[list[bytes | None]]) -> tuple[str, ...]:
    return tuple(reason for reason, held in zip(_PINS, rows[0], strict=True) if held == b"t")


def _from_hex(text: bytes | None) -> bytes:
    return bytes.fromhex((text or b"").decode())


def settings_in(rows: list[list[bytes | None]], login_user: bytes, startup: Values) -> Values:
    """What differs from a fresh login as `login_user`, or overrides a `startup` identity."""
    found = {
        _from_hex(name).lower(): _from_hex(value) for name, value in rows[1:-1] if value is not None
    }
    for name in _TRANSACTION_ONLY:
        found.pop(name, None)
    if found[b"session_authorization"] == login_user and startup.items.keys().isdisjoint(IDENTITY):
        del found[b"session_authorization"]
        if found[b"role"] == _from_hex(rows[-1][0]):
            del found[b"role"]
    return shared(found)
