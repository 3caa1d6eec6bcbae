"""The register of PgBouncer's SHOW commands, and what its console says of itself."""

from collections.abc import Callable
from dataclasses import replace

from pgbaton.admin.console.grammar import Command, Handler, report

CONSOLE_MODE = "statement"
CONSOLE_POOL_SIZE = 2
SECOND_US = 1_000_000

REPORTS: dict[str, Command] = {}


def typed(mark: str, names: str) -> str:
    """The spelling of several columns of one type, for `results.columns`."""
    return "".join(f" {name}:{mark} " for name in names.split())


def show(name: str, shape: str, admin_only: bool = False) -> Callable[[Handler], Handler]:
    def register(run: Handler) -> Handler:
        REPORTS[f"SHOW {name}"] = replace(report(run, shape, ""), read_only=not admin_only)
        return run

    return register
