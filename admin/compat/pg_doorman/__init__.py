"""Stands in for pg_doorman. The native dialect extends its own, so little is left to adapt."""

CONSOLE_DATABASE = "pgdoorman"
DAEMON_PID_FILE = "/tmp/pg_doorman.pid"
