"""Host-based authentication rules, in the format of pg_hba.conf."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from pgbaton.protocol.auth.ldap_options import LdapOptions, ldap_options_in
from pgbaton.protocol.auth.rule_text import Field, RuleError, Word, literal_name, records, single

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

_TYPES = ("local", "host", "hostssl", "hostnossl")
_METHODS = ("trust", "reject", "password", "md5", "scram-sha-256", "cert", "peer", "ldap")
_METHOD_ALIASES = {"scram_sha_256": "scram-sha-256", "scramsha256": "scram-sha-256"}
_TYPES_OF_METHOD = {"peer": ("local",), "cert": ("hostssl", "host")}


@dataclass(frozen=True)
class Attempt:
    """A login, as the rules see it."""

    database: str
    user: str
    address: Address | None  # None on the Unix socket.
    tls: bool = False
    physical_replication: bool = False


@dataclass(frozen=True)
class Names:
    keywords: frozenset[str]
    literals: frozenset[str]

    def include(self, name: str) -> bool:
        return "all" in self.keywords or name in self.literals


@dataclass(frozen=True)
class Rule:
    line: int
    type: str
    databases: Names
    users: Names
    network: Network | None  # None for every address.
    method: str
    map_name: str | None
    ldap: LdapOptions | None = None  # None if the line gives no options.

    def matches(self, attempt: Attempt) -> bool:
        return (
            self._fits_connection(attempt)
            and self._fits_database(attempt)
            and self.users.include(attempt.user)
        )

    def _fits_connection(self, attempt: Attempt) -> bool:
        if attempt.address is None:
            return self.type == "local"
        if self.type not in ("host", "hostssl" if attempt.tls else "hostnossl"):
            return False
        return self.network is None or attempt.address in self.network

    def _fits_database(self, attempt: Attempt) -> bool:
        if attempt.physical_replication:
            return "replication" in self.databases.keywords
        if "sameuser" in self.databases.keywords and attempt.database == attempt.user:
            return True
        return self.databases.include(attempt.database)


def first_match(rules: Iterable[Rule], attempt: Attempt) -> Rule | None:
    return next((rule for rule in rules if rule.matches(attempt)), None)


def address_of(runtime: str) -> Address | None:
    """None if it is no IP address. A dual-stack socket's IPv4 clients count as IPv4."""
    try:
        address = ip_address(runtime)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def parse_network(text: str) -> Network:
    try:
        network = ip_network(text, strict=False)
    except ValueError:
        raise RuleError(
            f'expected an address such as 10.0.0.0/8, found "{text}"; host names are not supported'
        ) from None
    # `address_of` unmaps clients, so a mapped network would otherwise match nobody.
    if mapped := getattr(network.network_address, "ipv4_mapped", None):
        return IPv4Network((mapped, network.prefixlen - 96))
    return network


def parse_hba(text: str) -> tuple[Rule, ...]:
    rules = []
    for line, fields in records(text):
        try:
            rules.append(_rule(line, iter(fields)))
        except RuleError as error:
            raise RuleError(str(error), line) from None
    return tuple(rules)


def _rule(line: int, fields: Iterator[Field]) -> Rule:
    kind = _choice(_word(fields, "connection type").text, _TYPES, "connection type")
    databases = _names(_field(fields, "database"), ("all", "sameuser", "replication"))
    users = _names(_field(fields, "user"), ("all",))
    network = None if kind == "local" else _network(fields)
    spelling = _word(fields, "method").text
    method = _choice(_METHOD_ALIASES.get(spelling.lower(), spelling.lower()), _METHODS, "method")
    if kind not in (types := _TYPES_OF_METHOD.get(method, _TYPES)):
        raise RuleError(f"the {method} method needs a {types[0]} line")
    if method == "ldap":
        ldap = ldap_options_in(options) if (options := list(fields)) else None
        return Rule(line, kind, databases, users, network, method, None, ldap)
    return Rule(line, kind, databases, users, network, method, _map_name(fields, method))


def _field(fields: Iterator[Field], what: str) -> Field:
    if (field := next(fields, None)) is None:
        raise RuleError(f"the line ends before its {what}")
    return field


def _word(fields: Iterator[Field], what: str) -> Word:
    return single(_field(fields, what), what)


def _choice(text: str, choices: tuple[str, ...], what: str) -> str:
    if text not in choices:
        found = text.partition("=")[0]  # A misplaced LDAP option may hold a password.
        raise RuleError(f'expected a {what} ({", ".join(choices)}), found "{found}"')
    return text


def _names(field: Field, keywords: tuple[str, ...]) -> Names:
    for word in field:
        if "sameuser" in keywords and word.keyword in ("samerole", "samegroup"):
            raise RuleError(f"{word.text} is not supported; list the databases")
    return Names(
        frozenset(word.text for word in field if word.keyword in keywords),
        frozenset(literal_name(word) for word in field if word.keyword not in keywords),
    )


def _network(fields: Iterator[Field]) -> Network | None:
    word = _word(fields, "address")
    if word.keyword == "all":
        return None
    if "/" in word.text or address_of(word.text) is None:
        return parse_network(word.text)
    address, text = ip_address(word.text), _word(fields, "mask").text
    mask = address_of(text)
    if mask is None or mask.version != address.version:
        raise RuleError(
            f'{word.text} needs a /length or an IPv{address.version} mask, found "{text}"'
        )
    bits = f"{int(mask):0{mask.max_prefixlen}b}"
    if "01" in bits:
        raise RuleError(f"the mask {text} is not contiguous")
    return parse_network(f"{address}/{bits.count('1')}")


def _map_name(fields: Iterator[Field], method: str) -> str | None:
    name = None
    for word in (word for field in fields for word in field):
        # The value is never repeated: an LDAP option may hold a password.
        option, _, value = word.text.partition("=")
        if option != "map":
            raise RuleError(f'the option "{option}" is not supported; only map=NAME is')
        if method not in _TYPES_OF_METHOD:
            raise RuleError("map= applies only to the cert and peer methods")
        if name is not None or not value:
            raise RuleError("expected one map=NAME")
        name = value
    return name
