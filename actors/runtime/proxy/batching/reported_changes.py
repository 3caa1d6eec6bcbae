"""Tells whether a ParameterStatus in a batch came from a statement or from the server.

After a promotion or a reload of the server's config every session changes alike, so the batch is
sound. After a statement's own change, those behind it have run under a stranger's setting.
"""

from pgbaton.protocol.session.values import Values

_SET_BY_SERVER_ONLY = frozenset([b"in_hot_standby"])
_NOT_SET_IN_SESSION_SQL = (
    b"SELECT name FROM pg_catalog.pg_settings WHERE source OPERATOR(pg_catalog.<>) 'session'"
    b" AND pg_catalog.lower(name) OPERATOR(pg_catalog.=) ANY ('{%b}')"
)


def changed_names(before: Values, after: Values) -> list[bytes]:
    """Those that a statement could have changed. PostgreSQL 13 also reports what stays the same."""
    return [
        name.lower()
        for name, value in after.items.items()
        if before.items.get(name) != value and name not in _SET_BY_SERVER_ONLY
    ]


def may_be_reload(names: list[bytes], session_settings: Values) -> bool:
    """A reload does not override a session's value. Two changes may be a SET and its RESET."""
    return len(set(names)) == len(names) and all(
        name not in session_settings.items and name.replace(b"_", b"").isalnum() for name in names
    )


def reloaded_sql(names: list[bytes]) -> bytes:
    """Returns a row for each name whose value did not come from SET."""
    return _NOT_SET_IN_SESSION_SQL % b",".join(names)
