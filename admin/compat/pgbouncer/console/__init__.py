"""The dialect of the `pgbouncer` database."""

from pgbaton.admin.compat.pgbouncer.console.grammar import grammar_for

__all__ = ["grammar_for"]
