"""The options of pg_hba.conf's `ldap` method. No error repeats a value: it may be a password."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from urllib.parse import unquote

from pgbaton.protocol.auth.rule_text import Field, RuleError, records

PLACEHOLDER = "$username"
_SIMPLE_KEYS = ("ldapprefix", "ldapsuffix")
_SEARCH_KEYS = (
    "ldapbasedn",
    "ldapbinddn",
    "ldapbindpasswd",
    "ldapsearchattribute",
    "ldapsearchfilter",
)
_KEYS = ("ldapurl", "ldapserver", "ldapport", "ldapscheme", "ldaptls", *_SIMPLE_KEYS, *_SEARCH_KEYS)
_PORTS = {"ldap": "389", "ldaps": "636"}
_SERVER = re.compile(r"(?P<host>[\w.-]+|\[[\dA-Fa-f:.]+\])(:(?P<port>\d+))?", re.ASCII)
_URL = re.compile(
    r"(?P<ldapscheme>ldaps?)://(?P<ldapserver>[^/?]*)(/(?P<ldapbasedn>[^?]*)"
    r"(\?(?P<ldapsearchattribute>[^?,]*)[^?]*(\?(?P<scope>base|one|sub|)"
    r"(\?(?P<ldapsearchfilter>[^?]*))?)?)?)?"
)


@dataclass(frozen=True)
class Search:
    """How to find a user's entry."""

    base: str
    scope: str  # base, one or sub.
    filter: str  # Holds PLACEHOLDER.
    bind_dn: str
    bind_password: str = field(repr=False)


@dataclass(frozen=True)
class LdapOptions:
    servers: tuple[str, ...]  # URLs, in the order to try them.
    start_tls: bool
    search: Search | None  # Without one, the entry is the user's name between these two:
    prefix: str
    suffix: str


def parse_ldap_options(text: str) -> LdapOptions:
    return ldap_options_in(each for _, fields in records(text) for each in fields)


def ldap_options_in(fields: Iterable[Field]) -> LdapOptions:
    given: dict[str, str] = {}
    for number, word in enumerate((word for words in fields for word in words), 1):
        name, equals, value = word.text.partition("=")
        if name not in _KEYS or not equals or "\0" in value:
            raise RuleError(
                f"LDAP option {number} is not NAME=VALUE with a known name ({', '.join(_KEYS)}); "
                "a value with a comma or a space needs double quotes"
            )
        given |= _url_parts(value) if name == "ldapurl" else {name: value}
    start_tls = given.get("ldaptls", "0")
    if start_tls not in ("0", "1"):
        raise RuleError("expected ldaptls=0 or ldaptls=1")
    if start_tls == "1" and given.get("ldapscheme") == "ldaps":
        raise RuleError("ldaptls=1 is for the ldap scheme; ldaps is encrypted from the start")
    prefix, suffix = (given.get(name, "") for name in _SIMPLE_KEYS)
    return LdapOptions(_servers(given), start_tls == "1", _search(given), prefix, suffix)


def _url_parts(url: str) -> dict[str, str]:
    if (parts := _URL.fullmatch(url)) is None or "%00" in url:
        raise RuleError("expected ldapurl=ldap[s]://HOST[:PORT]/BASE?ATTRIBUTE?SCOPE?FILTER")
    named = {name: unquote(text) for name, text in parts.groupdict().items() if text}
    return {"scope": "base", **named}


def _servers(given: dict[str, str]) -> tuple[str, ...]:
    scheme = given.get("ldapscheme", "ldap")
    if scheme not in _PORTS:
        raise RuleError("expected ldapscheme=ldap or ldapscheme=ldaps")
    urls = []
    for text in given.get("ldapserver", "").split():
        if (server := _SERVER.fullmatch(text)) is None:
            raise RuleError("expected LDAP servers as HOST or HOST:PORT, with spaces between them")
        port = server["port"] or given.get("ldapport", _PORTS[scheme])
        if not re.fullmatch("[0-9]{1,5}", port) or not 0 < int(port) < 1 << 16:
            raise RuleError("expected an LDAP port from 1 to 65535")
        urls.append(f"{scheme}://{server['host']}:{port}")
    if not urls:
        raise RuleError("LDAP needs ldapserver, or an ldapurl with a host")
    return tuple(urls)


def _search(given: dict[str, str]) -> Search | None:
    if given.keys() & _SIMPLE_KEYS:
        if mixed := [name for name in _SEARCH_KEYS if name in given]:
            raise RuleError(f"{mixed[0]} cannot be combined with ldapprefix or ldapsuffix")
        return None
    if "ldapbasedn" not in given:
        raise RuleError("LDAP needs ldapbasedn, ldapprefix or ldapsuffix")
    if "ldapsearchattribute" in given and "ldapsearchfilter" in given:
        raise RuleError("ldapsearchattribute cannot be combined with ldapsearchfilter")
    attribute = given.get("ldapsearchattribute", "uid")
    if not re.fullmatch(r"[\w.;-]+", attribute, re.ASCII):
        raise RuleError("expected one attribute's name in ldapsearchattribute")
    pattern = given.get("ldapsearchfilter", f"({attribute}={PLACEHOLDER})")
    if PLACEHOLDER not in pattern:
        raise RuleError(f"without {PLACEHOLDER} in the filter, one password would fit every name")
    binding = given.get("ldapbinddn", ""), given.get("ldapbindpasswd", "")
    return Search(given["ldapbasedn"], given.get("scope", "sub"), pattern, *binding)
