"""The files, consoles and wording of the poolers that pgbaton replaces."""
