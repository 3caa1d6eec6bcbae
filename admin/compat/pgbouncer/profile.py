"""How the pooler behaves when its config is PgBouncer's."""

from functools import partial
from signal import SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2

from pgbaton.actors.runtime.proxy.dialect import WaitLimit
from pgbaton.admin.compat.pgbouncer import CONSOLE_DATABASE, CONSOLE_OWNER
from pgbaton.admin.compat.pgbouncer.config.rules import hba_flaw, ident_flaw, read_leniently
from pgbaton.admin.compat.pgbouncer.console.commands import pause_pooler, resume_pooler
from pgbaton.admin.compat.pgbouncer.errors import SQLSTATE, PgbouncerErrors
from pgbaton.admin.compat.pgbouncer.log_format import PgbouncerFormatter
from pgbaton.admin.compat.pgbouncer.log_messages import PgbouncerLog
from pgbaton.admin.compat.pgbouncer.reboot import upgrade_running_pooler
from pgbaton.admin.compat.pgbouncer.stats_line import StatsLine
from pgbaton.admin.compat.profile import Profile
from pgbaton.admin.console.access import ConsoleRules
from pgbaton.admin.logs.destinations import LogStyle


class PgbouncerDialect(PgbouncerErrors, PgbouncerLog):
    dual_stack = False  # A pooler that PgBouncer kept to IPv6 must not open up.
    wait_limits = (
        WaitLimit("query_timeout", SQLSTATE, "query_timeout"),
        WaitLimit("client_login_timeout", SQLSTATE, "client_login_timeout (server down)", True),
    )


PGBOUNCER = Profile(
    dialect=PgbouncerDialect(),
    console=ConsoleRules(
        names=(CONSOLE_DATABASE,),
        # Whoever wrote a pgbouncer.ini has never heard of the default login.
        default_password_works=False,
        owner=CONSOLE_OWNER,
        checks_every_user=True,
    ),
    log_style=LogStyle(PgbouncerFormatter(), syslog_replaces_stderr=False),
    period_summary=StatsLine,
    read_hba=partial(read_leniently, hba_flaw),
    read_ident=partial(read_leniently, ident_flaw),
    upgrade_signals=(),
    command_signals={SIGUSR1: ("PAUSE", pause_pooler), SIGUSR2: ("RESUME", resume_pooler)},
    stop_signals={SIGTERM: "wait_for_clients", SIGINT: "wait_for_servers", SIGQUIT: "now"},
    daemon_pid_file=None,
    upgrade_running_pooler=upgrade_running_pooler,
)
