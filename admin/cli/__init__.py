"""The `pgbaton` command and its subcommands."""

from pgbaton.admin.cli.commands import main

__all__ = ["main"]
