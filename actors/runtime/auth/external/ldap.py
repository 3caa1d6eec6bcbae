"""Checks a password by binding to an LDAP server as the user."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Literal

from pgbaton.actors.runtime.auth.external.authenticator import Unavailable, missing_extra
from pgbaton.protocol.auth.ldap_options import PLACEHOLDER, LdapOptions, Search


@cache
def library() -> Any:
    try:
        import ldap
        import ldap.dn
        import ldap.filter
    except ImportError as error:
        raise missing_extra("ldap", error) from None
    return ldap


def _explain(error: Exception) -> str:
    details = error.args[0] if error.args and isinstance(error.args[0], dict) else {}
    return str(details.get("desc", type(error).__name__.lower()))


@dataclass(frozen=True)
class LdapDirectory:
    kind: ClassVar[Literal["pam", "ldap"]] = "ldap"
    options: LdapOptions
    timeout_s: float  # For each step.

    def objection(self, user: str, password: str, host: str | None) -> str | None:
        ldap = library()
        problems = []
        for server in self.options.servers:
            try:
                return self._ask(server, user, password)
            except ldap.LDAPError as error:
                problems.append(f"{server}: {_explain(error)}")
        raise Unavailable("; ".join(problems))

    def _ask(self, server: str, user: str, password: str) -> str | None:
        ldap = library()
        connection = ldap.initialize(server)
        try:
            # Following a referral would send passwords to a server that nobody named.
            connection.set_option(ldap.OPT_REFERRALS, 0)
            connection.set_option(ldap.OPT_NETWORK_TIMEOUT, self.timeout_s)
            connection.set_option(ldap.OPT_TIMEOUT, self.timeout_s)
            connection.timeout = self.timeout_s
            if self.options.start_tls or server.startswith("ldaps"):
                # Otherwise libldap spins for ever on a server that stalls in the TLS handshake.
                connection.set_option(ldap.OPT_CONNECT_ASYNC, True)
            if self.options.start_tls:
                connection.start_tls_s()
            if search := self.options.search:
                entries = _find(connection, search, user)
            else:
                name = ldap.dn.escape_dn_chars(user)
                entries = [f"{self.options.prefix}{name}{self.options.suffix}"]
            if len(entries) != 1:
                return f"the search found {len(entries)} entries"
            try:
                connection.simple_bind_s(entries[0], password)
            except (ldap.INVALID_CREDENTIALS, ldap.INVALID_DN_SYNTAX, ldap.NO_SUCH_OBJECT) as error:
                return _explain(error)
            return None
        finally:
            with suppress(ldap.LDAPError):
                connection.unbind_s()


def _find(connection: Any, search: Search, user: str) -> list[str]:
    ldap = library()
    try:
        connection.simple_bind_s(search.bind_dn, search.bind_password)
    except ldap.INVALID_CREDENTIALS:
        raise Unavailable("the server refuses ldapbinddn and ldapbindpasswd") from None
    scopes = {"base": ldap.SCOPE_BASE, "one": ldap.SCOPE_ONELEVEL, "sub": ldap.SCOPE_SUBTREE}
    wanted = search.filter.replace(PLACEHOLDER, ldap.filter.escape_filter_chars(user))
    no_attributes = ["1.1"]
    found = connection.search_st(
        search.base, scopes[search.scope], wanted, no_attributes, timeout=connection.timeout
    )
    return [name for name, _ in found if name]  # A referral has no name.
