"""hba and ident files as PgBouncer takes them: it skips a line that it cannot read.

Skipping a `reject` lets people in, so only what PgBouncer skips too is skipped. Any other line
that pgbaton cannot read is kept, and fails the load.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_interface

from pgbaton.protocol.auth.hba import address_of
from pgbaton.protocol.auth.rule_text import Field, ReadFile, RuleError, records, with_files_included

_TYPES = ("local", "host", "hostssl", "hostnossl")
_METHODS = ("trust", "reject", "password", "md5", "scram-sha-256", "cert", "peer", "ldap")

Flaw = Callable[[list[Field]], str | None]


def read_leniently(flaw_of: Flaw, text: str, read: ReadFile) -> tuple[str, list[tuple[int, str]]]:
    kept, skipped = without_skipped_lines(text, read, flaw_of)
    return kept, [(line, f"skipped, as in PgBouncer: {why}") for line, why in skipped]


def without_skipped_lines(
    text: str, read: ReadFile, flaw_of: Flaw
) -> tuple[str, list[tuple[int, str]]]:
    """The other lines in their places, with `@file` filled in, and why each one was skipped."""
    kept, skipped = [], []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            line = with_files_included(f"{line} ", read)  # No backslash continues a line.
            flaw = next((flaw_of(fields) for _, fields in records(line)), None)
        except RuleError as error:
            # A list that cannot be read today may be one that PgBouncer's account could read.
            unreadable = "No such file" not in str(error) and "@" in line
            # PgBouncer keeps an ldap line whatever its options are, so no later line may decide.
            if unreadable or "ldap" in line.split():
                raise RuleError(str(error), number) from None
            flaw = str(error)
        kept.append("" if flaw else line)
        if flaw:
            skipped.append((number, flaw))
    return "\n".join(kept), skipped


def ident_flaw(fields: list[Field]) -> str | None:
    return None if len(fields) == 3 else "expected MAP SYSTEM-NAME DATABASE-USER"


def hba_flaw(fields: list[Field]) -> str | None:
    # Options are never quoted, as those of LDAP may hold a password.
    words = [field[0].text for field in fields]
    if words[0] not in _TYPES:
        return f"expected a connection type ({', '.join(_TYPES)})"
    if len(words) < (4 if words[0] == "local" else 5):
        return "the line ends before its method"
    if any(word.keyword in ("samerole", "samegroup") for word in fields[1]):
        return "samerole and samegroup are not supported"
    if any((word.keyword or "").startswith("+") for word in fields[1] + fields[2]):
        return "role membership (+role) is not supported"
    rest = words[3:]
    if words[0] != "local":
        width = 1 if rest[0] == "all" or "/" in rest[0] else 2
        if flaw := _address_flaw(rest[:width]):
            return flaw
        rest = rest[width:]
    if not rest or rest[0] not in _METHODS:
        return f"expected a method ({', '.join(_METHODS)})"
    if rest[0] != "ldap" and not all(option.startswith("map=") for option in rest[1:]):
        return "the only option is map=NAME"
    return None


def _address_flaw(words: list[str]) -> str | None:
    if words == ["all"]:
        return None
    address, _, mask = "/".join(words).partition("/")
    if address_of(address) is None:
        return "expected an IP address; host names, samehost and samenet are not supported"
    if len(words) == 2:
        if (bits := address_of(mask)) is None:
            return "expected a /length or a mask after the address"
        if not re.fullmatch("1*0*", digits := f"{int(bits):0{bits.max_prefixlen}b}"):
            return None
        mask = str(digits.count("1"))
    with suppress(ValueError):
        interface = ip_interface(f"{address}/{int(mask)}")
        if interface.ip != interface.network.network_address:
            return "the address has bits outside its mask, so it matches nobody"
        return None
    return "the mask does not fit the address"
