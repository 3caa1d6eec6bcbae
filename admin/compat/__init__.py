"""The files, consoles and texts of the poolers that pgbaton replaces."""
