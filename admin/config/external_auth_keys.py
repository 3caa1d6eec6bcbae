"""Rules for PAM and LDAP logins, so that one that cannot work fails the load."""

import os
import re
from collections.abc import Callable

from pgbaton.actors.runtime.auth.external import ldap, pam
from pgbaton.actors.runtime.auth.external.authenticator import Unavailable
from pgbaton.actors.topology.settings import General, RuleSource, Settings
from pgbaton.admin.config.errors import Findings, KeyPath
from pgbaton.protocol.auth.hba import parse_hba
from pgbaton.protocol.auth.ldap_options import parse_ldap_options
from pgbaton.protocol.auth.rule_text import RuleError

_OPTIONS = ("general", "auth_ldap_options")
# libpam puts a service's name in lower case before it looks for the file.
_SERVICE = re.compile(r"[^/\0]+|/([^\0]*/)?[^/\0A-Z]+")


def external_auth_conflicts(settings: Settings) -> Findings:
    """For settings that hold the text of their rules."""
    general = settings.general
    if general.pg_hba is None and general.auth_type == "pam":
        yield from _lack_of(pam.library, ("general", "auth_type"))
        yield from _service_conflicts(("general", "auth_pam_service"), general.auth_pam_service)
    for name, database in settings.pools.items():
        for index, user in enumerate(database.users):
            if user.auth_pam_service is not None:
                key = ("pools", name, "users", index, "auth_pam_service")
                yield from _lack_of(pam.library, key)
                yield from _service_conflicts(key, user.auth_pam_service)
    yield from _ldap_conflicts(general)


def _lack_of(load: Callable[[], object], key: KeyPath) -> Findings:
    try:
        load()
    except Unavailable as error:
        yield key, str(error)


def _service_conflicts(key: KeyPath, service: str) -> Findings:
    if not _SERVICE.fullmatch(service):
        yield key, "expected a service's name, or the absolute path of a file named in lower case"
    elif service.startswith("/"):
        yield from _lack_of(pam.start_in_folder, key)
        if not os.path.isfile(service):
            yield key, f"there is no file {service}"


def _ldap_conflicts(general: General) -> Findings:
    if general.auth_ldap_options:
        try:
            parse_ldap_options(general.auth_ldap_options)
        except RuleError as error:
            yield _OPTIONS, str(error)
    if isinstance(general.pg_hba, RuleSource):
        key, rules = ("general", "pg_hba"), parse_hba(general.pg_hba.content or "")
        uses = [rule.ldap for rule in rules if rule.method == "ldap"]
    else:
        key, uses = ("general", "auth_type"), [None] * (general.auth_type == "ldap")
    if None in uses and not general.auth_ldap_options:
        yield key, "ldap needs its options in auth_ldap_options, or on its line of pg_hba"
    if uses:
        yield from _lack_of(ldap.library, key)
