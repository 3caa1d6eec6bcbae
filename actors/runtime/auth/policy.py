"""Where clients may come from, and how each must prove who it is."""

from pgbaton.actors.runtime.auth.external.authenticator import ExternalAuthenticator
from pgbaton.actors.runtime.auth.external.ldap import LdapDirectory
from pgbaton.actors.runtime.auth.external.pam import PamService
from pgbaton.actors.runtime.auth.external.thread_pool import TIMEOUT_S
from pgbaton.actors.runtime.auth.login_context import LoginContext
from pgbaton.actors.topology.routing import ignores_names
from pgbaton.actors.topology.settings import General, RuleSource
from pgbaton.protocol.auth.hba import (
    Attempt,
    Network,
    Rule,
    address_of,
    first_match,
    parse_hba,
    parse_network,
)
from pgbaton.protocol.auth.ident import parse_ident
from pgbaton.protocol.auth.ldap_options import parse_ldap_options
from pgbaton.protocol.startup import Startup


def _text_of(source: str | RuleSource | None) -> str:
    return (source.content if isinstance(source, RuleSource) else source) or ""


def _is_within(host: str | None, networks: list[Network]) -> bool:
    address = address_of(host) if host and networks else None
    return address is not None and any(address in network for network in networks)


class LoginPolicy:
    """Made from loaded settings, which hold the text of the files they name."""

    def __init__(self, general: General) -> None:
        self._rules = None if general.pg_hba is None else parse_hba(_text_of(general.pg_hba))
        self._method = "password" if general.auth_type == "plain" else general.auth_type
        self.ignores_names = ignores_names(general)
        self._allowed = [parse_network(text) for text in general.hba]
        self._proxies = [parse_network(text) for text in general.proxy_protocol_networks]
        self.maps = parse_ident(_text_of(general.auth_ident_file))
        self._general = general
        methods = {self._method} if self._rules is None else {rule.method for rule in self._rules}
        self.authenticator_kinds = methods & {"pam", "ldap"}

    def is_proxy(self, login: LoginContext) -> bool:
        return _is_within(login.host, self._proxies)

    def method_for(self, startup: Startup, login: LoginContext) -> tuple[str, str | None]:
        """The method, which may be `reject`, and its user name map."""
        host = login.host
        if self._rules is None:
            allowed = host is None or not self._allowed or _is_within(host, self._allowed)
            return self._method if allowed else "reject", None
        rule = self._rule_for(startup, login)
        return ("reject", None) if rule is None else (rule.method, rule.map_name)

    def authenticator_for(
        self, method: str, startup: Startup, login: LoginContext
    ) -> ExternalAuthenticator | None:
        general = self._general
        if method != "ldap":
            return PamService(general.auth_pam_service) if method == "pam" else None
        rule = self._rule_for(startup, login)
        options = (rule and rule.ldap) or parse_ldap_options(general.auth_ldap_options or "")
        return LdapDirectory(options, min(general.connect_timeout / 1000, TIMEOUT_S))

    def has_rule_for(self, startup: Startup, login: LoginContext) -> bool:
        return self._rule_for(startup, login) is not None

    def _rule_for(self, startup: Startup, login: LoginContext) -> Rule | None:
        address = None if login.host is None else address_of(login.host)
        if login.host is not None and address is None:
            return None  # An unknown address could be one that a rule rejects.
        physical = startup.replication and not startup.logical
        attempt = Attempt(startup.database, startup.user, address, bool(login.tls), physical)
        return first_match(self._rules or (), attempt)
