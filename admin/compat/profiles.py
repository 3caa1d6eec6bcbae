"""The profile of each value of `general.dialect`. Nothing else looks at that key."""

from signal import SIGINT, SIGTERM, SIGUSR2

from pgbaton.actors.runtime.io.listeners import StartError
from pgbaton.actors.runtime.proxy import dialect
from pgbaton.actors.topology.settings import General
from pgbaton.admin.compat import pg_doorman, pgbouncer
from pgbaton.admin.compat.pgbouncer.console.grammar import grammar_for
from pgbaton.admin.compat.pgbouncer.profile import PGBOUNCER
from pgbaton.admin.compat.profile import Profile
from pgbaton.admin.console.access import ConsoleRules
from pgbaton.admin.console.grammar import Pooler
from pgbaton.admin.console.native import NATIVE
from pgbaton.admin.console.service import AdminConsole, Grammars
from pgbaton.admin.logs.destinations import LogStyle
from pgbaton.admin.logs.stats import LinePerPool
from pgbaton.protocol.auth.rule_text import ReadFile, with_files_included

_NATIVE_CONSOLES = ("pgbaton", pg_doorman.CONSOLE_DATABASE)
# The database's name picks the commands and columns, whatever the dialect of the config.
_GRAMMARS: Grammars = {
    **dict.fromkeys(_NATIVE_CONSOLES, lambda general: NATIVE),
    pgbouncer.CONSOLE_DATABASE: grammar_for,
}


def _every_rule(text: str, read: ReadFile) -> tuple[str, list[tuple[int, str]]]:
    return with_files_included(text, read), []


def _refuse_reboot(general: General, limit_s: float) -> bool:
    raise StartError("-R needs a pgbouncer.ini; send SIGUSR2 to upgrade this pooler")


_NATIVE = Profile(
    dialect=dialect.NATIVE,
    console=ConsoleRules(names=_NATIVE_CONSOLES, default_password_works=True),
    log_style=LogStyle(),
    period_summary=LinePerPool,
    read_hba=_every_rule,
    read_ident=_every_rule,
    upgrade_signals=(SIGUSR2,),
    command_signals={},
    stop_signals={SIGTERM: "default", SIGINT: "default"},
    daemon_pid_file=pg_doorman.DAEMON_PID_FILE,
    upgrade_running_pooler=_refuse_reboot,
)
_PROFILES = {"pgbaton": _NATIVE, "pgbouncer": PGBOUNCER}


def profile_of(general: General) -> Profile:
    return _PROFILES[general.dialect]


def console_for(pooler: Pooler) -> AdminConsole:
    profile = profile_of(pooler.control.settings.general)
    shown_as = pgbouncer.CONSOLE_DATABASE  # Only its reports list console clients.
    return AdminConsole(pooler, _GRAMMARS, profile.console, profile.dialect, shown_as)
