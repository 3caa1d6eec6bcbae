"""Who a console client must prove to be, and what privilege that gives."""

import os
from collections.abc import Callable

from msgspec.structs import replace

from pgbaton.actors.runtime.auth.errors import LoginRefused
from pgbaton.actors.runtime.auth.identity import CheckedBy
from pgbaton.actors.runtime.auth.login_context import LoginContext
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.stats.sockets import unix_peer
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.console.access import ConsoleRules, Privilege, account_of, console_privilege
from pgbaton.protocol import wire
from pgbaton.protocol.startup import Startup


class Logins:
    def __init__(self, settings: Callable[[], Settings], rules: ConsoleRules) -> None:
        self._rules = rules
        self._settings = settings
        # Kept because each holds its password's SCRAM keys, which are slow to derive.
        self._credentials: dict[Privilege, tuple[tuple[str, str], Credentials]] = {}

    def _is_own_account(self, startup: Startup, login: LoginContext) -> bool:
        if startup.user != self._rules.owner or login.direct_host is not None:
            return False
        try:
            return unix_peer(login.transport.get_extra_info("socket"))[1] == os.getuid()
        except (OSError, AttributeError):  # It has gone.
            return False

    def to_prove(self, startup: Startup, login: LoginContext) -> Startup | None:
        if self._is_own_account(startup, login):
            return None
        # Rules written for the one name of the console must guard its other names too.
        names = self._rules.names
        return startup if startup.database in names else replace(startup, database=names[0])

    def account_for(
        self, startup: Startup, login: LoginContext, checked_by: CheckedBy
    ) -> Credentials | None:
        general = self._settings().general
        account = account_of(general, self._rules, startup.user, login.direct_host)
        if account is None:
            has_users = self._rules.checks_every_user or general.admin_users or general.stats_users
            return (
                None if has_users or checked_by != "secret" else Credentials.of_nobody(startup.user)
            )
        privilege, secret = account[0], (startup.user, account[1])
        if privilege not in self._credentials or self._credentials[privilege][0] != secret:
            self._credentials[privilege] = secret, Credentials.plain(*secret)
        return self._credentials[privilege][1]

    def admit(
        self, startup: Startup, login: LoginContext
    ) -> tuple[Privilege, Callable[[], Privilege]]:
        """The privilege now, and a way to ask again, since a reload may change or remove it."""
        if self._is_own_account(startup, login):
            return "admin", lambda: "admin"
        host = login.direct_host

        def current_privilege() -> Privilege:
            if (
                privilege := console_privilege(self._settings(), self._rules, startup.user, host)
            ) is None:
                raise wire.ProtocolError("this console login was removed by a reload", "28000")
            return privilege

        if console_privilege(self._settings(), self._rules, startup.user, host) is None:
            raise LoginRefused("not allowed", "08P01", "refused")
        return current_privilege(), current_privilege
