"""Everything in which one dialect differs from another, as values that the rest is handed."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from signal import Signals

from pgbaton.actors.runtime.process.control import Control
from pgbaton.actors.runtime.process.stopping import StopMode
from pgbaton.actors.runtime.proxy.dialect import Dialect
from pgbaton.actors.topology.settings import General
from pgbaton.admin.console.access import ConsoleRules
from pgbaton.admin.logs.destinations import LogStyle
from pgbaton.admin.logs.stats import PeriodSummary
from pgbaton.protocol.auth.rule_text import ReadFile

# Given an hba or ident file: its text with `@file` filled in, and a remark for each line left out.
ReadRules = Callable[[str, ReadFile], tuple[str, list[tuple[int, str]]]]
SignalCommand = Callable[[Control], Awaitable[None]]


@dataclass(frozen=True, kw_only=True)
class Profile:
    dialect: Dialect  # The part that the runtime needs.
    console: ConsoleRules
    log_style: LogStyle
    period_summary: Callable[[], PeriodSummary]
    read_hba: ReadRules
    read_ident: ReadRules
    # SIGHUP reloads in every dialect.
    upgrade_signals: tuple[Signals, ...]
    command_signals: Mapping[Signals, tuple[str, SignalCommand]]  # With the name for the log.
    stop_signals: Mapping[Signals, StopMode]  # During a stop, each of these means "now".
    daemon_pid_file: str | None  # For -d, if the config names none.
    # For -R. Takes a limit in seconds, and returns False if no pooler is running.
    upgrade_running_pooler: Callable[[General, float], bool]
