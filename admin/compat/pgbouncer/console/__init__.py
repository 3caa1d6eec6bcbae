"""The dialect of the `pgbouncer` database."""

from pgbaton.admin.compat.pgbouncer.console.grammar import dialect_for

__all__ = ["dialect_for"]
