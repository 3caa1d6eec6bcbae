"""Immutable name-to-value maps, shared so that comparing two is an identity check."""

import re
from weakref import WeakValueDictionary

from pgbaton.protocol import wire
from pgbaton.protocol.sql.effects import PARSE_SETTINGS

_SCOPE_SETTINGS = PARSE_SETTINGS | {b"search_path"}


class Values:
    __slots__ = ("__weakref__", "items")

    def __init__(self, items: dict[bytes, bytes]) -> None:
        self.items = items

    def changed(self, name: bytes, value: bytes) -> "Values":
        return shared({**self.items, name: value})

    def without(self, *names: bytes) -> "Values":
        return shared({name: text for name, text in self.items.items() if name not in names})


_SHARED: WeakValueDictionary[frozenset[tuple[bytes, bytes]], Values] = WeakValueDictionary()


def shared(items: dict[bytes, bytes]) -> Values:
    return _SHARED.setdefault(frozenset(items.items()), Values(items))


NO_VALUES = shared({})


def parse_scope(settings: Values) -> Values:
    """The settings that decide how a statement is parsed."""
    return shared({name: text for name, text in settings.items.items() if name in _SCOPE_SETTINGS})


def major_version(parameters: Values) -> int:
    """Of the server that reported `parameters`; 0 if it does not say."""
    digits = re.match(rb"\d{1,4}", parameters.items.get(b"server_version", b""))
    return int(digits[0]) if digits else 0


def parameter_changes(known: Values, current: Values) -> bytes:
    """The ParameterStatus messages that bring a client from `known` to `current`."""
    return b"".join(
        wire.parameter_status(name, value)
        for name, value in current.items.items()
        if known.items.get(name) != value
    )
