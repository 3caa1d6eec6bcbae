"""The single steps that the PgBouncer console's commands are made of."""
