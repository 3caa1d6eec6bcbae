"""The dialect of the `pgbouncer` database."""

from pgbaton.admin.console.pgbouncer.grammar import dialect_for

__all__ = ["dialect_for"]
