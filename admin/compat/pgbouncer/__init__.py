"""Stands in for PgBouncer: its config, command line, signals, console, errors and log."""

RELEASE = "1.25.2"
CONSOLE_DATABASE = "pgbouncer"
CONSOLE_OWNER = "pgbouncer"  # The user that the pooler's own system account logs in as.
