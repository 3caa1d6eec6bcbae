"""Everything that is particular to PgBouncer."""
