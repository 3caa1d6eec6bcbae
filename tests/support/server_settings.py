"""Settings for generated conversations, drawn from the server under test."""

import re

# With these, two honest runs differ, or one client waits for another.
UNREPEATABLE = re.compile(
    r"debug_|trace_|log_.*_stats|client_min_messages|exit_on_error|jit|.*parallel|.*_deferrable"
    r"|transaction_[ird]|temp_buffers|max_stack_depth|tcp_|.*check_interval|track_|commit_delay"
)
CANDIDATES = """SELECT name, vartype, boot_val, min_val, max_val, array_to_string(enumvals, ',')
    FROM pg_settings WHERE context IN ('user', 'superuser') AND vartype <> 'string'
    AND name NOT LIKE '%.%' ORDER BY name"""
AN_HOUR_MS = "3600000"
# Some give only a part of their setting.
TEXTS = {
    "DateStyle": ["ISO", "DMY", "SQL, YMD", "German"],
    "TimeZone": ["Asia/Tokyo", "-3"],
    "search_path": ["public,pg_catalog", '"$user",other,public'],
    "application_name": ["generated"],
    "app.tenant": ["first", ""],
    # A backend takes any value for these until their library is loaded.
    "pg_trgm.similarity_threshold": ["0.5"],
    "plpgsql.extra_warnings": ["all"],
    "plpgsql.variable_conflict": ["use_column"],
}
# Once its session has used temporary tables, a client cannot change temp_buffers.
LOGIN_ONLY = [("temp_buffers", "2000"), ("temp_buffers", "3000")]
LOOKS = [
    # A custom name that a backend has once seen reads as empty there, no longer as null.
    "SELECT coalesce(current_setting('app.tenant', true), ''), '01/02/03'::date, string_agg("
    "name || '=' || setting, ' ' ORDER BY name) FROM pg_settings WHERE setting <> boot_val"
    " AND context IN ('user', 'superuser') AND name NOT LIKE '%.%'",
    "SELECT similarity('a', 'a'), current_setting('pg_trgm.similarity_threshold')",
    "DO $$BEGIN RAISE NOTICE '% %', current_setting('plpgsql.extra_warnings'),"
    " current_setting('plpgsql.variable_conflict'); END$$",
]


def _values(name, kind, default, lowest, highest, choices):
    if kind == "bool":
        return ["on", "off"]
    if kind == "enum":
        return choices.split(",")
    if "timeout" in name:
        return ["0", AN_HOUR_MS]
    number = int if kind == "integer" else float
    return [default, str(min(number(default) + 1, number(highest)))]


def settable(observer):
    """Pairs of a name and a value that the server takes."""
    return [
        (row[0], value)
        for row in observer.must(CANDIDATES).rows
        if not UNREPEATABLE.match(row[0])
        for value in _values(*row)
        if not observer.query(f"SET LOCAL {row[0]} = '{value}'").sqlstates
    ]
