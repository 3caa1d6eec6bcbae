"""Users who are not in the config file, but are looked up in PostgreSQL."""
