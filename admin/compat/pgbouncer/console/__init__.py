"""The commands and reports of the `pgbouncer` database."""
