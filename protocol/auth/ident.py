"""User name maps: which system account or certificate may be which database user."""

from dataclasses import dataclass

from pgbaton.protocol.auth.rule_text import RuleError, literal_name, records, single


@dataclass(frozen=True)
class IdentMaps:
    # (map, system name, database user); the user is None for `all`.
    entries: frozenset[tuple[str, str, str | None]] = frozenset()

    @property
    def names(self) -> set[str]:
        return {entry[0] for entry in self.entries}

    def allows(self, map_name: str | None, system_name: str, user: str) -> bool:
        if map_name is None:
            return system_name == user
        return any((map_name, system_name, each) in self.entries for each in (user, None))


def parse_ident(text: str) -> IdentMaps:
    entries = set()
    for line, fields in records(text):
        try:
            if len(fields) != 3:
                raise RuleError(
                    f"expected MAP SYSTEM-NAME DATABASE-USER, found {len(fields)} fields"
                )
            name, system, user = (single(field, "name") for field in fields)
            wanted = None if user.keyword == "all" else literal_name(user)
            entries.add((name.text, literal_name(system), wanted))
        except RuleError as error:
            raise RuleError(str(error), line) from None
    return IdentMaps(frozenset(entries))
