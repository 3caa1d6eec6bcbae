"""Reads PgBouncer's files: pgbouncer.ini, userlist.txt, and its flavour of pg_hba.conf."""
