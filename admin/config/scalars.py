"""Reads one piece of text as the type that a setting declares."""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from msgspec import inspect

from pgbaton.admin.config.errors import near_miss


class Unit(NamedTuple):
    description: str
    base: str
    factors: Mapping[str, int | Fraction]


_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}
_BYTES = {"b": 1} | {
    prefix + ending: 1024**power
    for power, prefix in enumerate("kmg", start=1)
    for ending in ("", "b", "ib")
}
# By the `unit` in a field's Meta.extra.
UNITS = {
    "duration": Unit(
        "a duration such as 250ms, 5s, 10m, 1h or 1d, or a number of milliseconds",
        " ms",
        _MILLISECONDS,
    ),
    "seconds": Unit(
        "a duration in whole seconds such as 5s, 10m or 1h, or a number of seconds",
        " s",
        {suffix: Fraction(factor, 1000) for suffix, factor in _MILLISECONDS.items()},
    ),
    "size": Unit("a size such as 64KB, 1MB or 2GB, or a number of bytes", " bytes", _BYTES),
}
_PLAIN_INTEGER = Unit("a whole number", "", {})
_PLAIN_FLOAT = Unit("a number", "", {})
BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_QUANTITY = re.compile(r"([+-]?[0-9]{1,20}(?:_[0-9]{3}){0,6}(?:\.[0-9]{1,9})?)\s*([a-z]*)")
_LARGEST = (1 << 63) - 1


class Unexpected(Exception):
    """The text is not what the type wants."""

    def __init__(self, expected: str, suggestion: str | None = None) -> None:
        super().__init__(expected)
        self.expected = expected
        self.suggestion = suggestion


def read_scalar(text: str, wanted: inspect.Type, unit: str | None) -> object:
    word = text.strip().lower()
    match wanted:
        case inspect.StrType():
            return _read_string(text, wanted)
        case inspect.IntType() | inspect.FloatType():
            return _read_number(word, wanted, unit)
    choices = _choices(wanted)
    if word not in choices:
        raise Unexpected(describe_scalar(wanted, unit), near_miss(word, choices))
    return choices[word]


def describe_scalar(wanted: inspect.Type, unit: str | None) -> str:
    match wanted:
        case inspect.StrType():
            return "text (quote it if it starts with [ or {)"
        case inspect.BoolType():
            return "true or false"
        case inspect.IntType() | inspect.FloatType():
            return _unit_of(wanted, unit).description
    return "one of " + ", ".join(_choices(wanted))


def _choices(wanted: inspect.Type) -> Mapping[str, object]:
    match wanted:
        case inspect.BoolType():
            return BOOLEANS
        case inspect.LiteralType():
            return {str(value).lower(): value for value in wanted.values}
        case inspect.EnumType():
            return {str(member.value).lower(): member for member in wanted.cls}
    raise TypeError(f"the config reader has no rule for {wanted}")


def _read_string(text: str, wanted: inspect.StrType) -> str:
    # A NUL would end the string early in a protocol message.
    if "\0" in text:
        raise Unexpected("text without a NUL character")
    if wanted.min_length is not None and len(text) < wanted.min_length:
        raise Unexpected(f"at least {wanted.min_length} characters")
    if wanted.max_length is not None and len(text) > wanted.max_length:
        raise Unexpected(f"at most {wanted.max_length} characters")
    if wanted.pattern is not None and not re.search(wanted.pattern, text):
        raise Unexpected(f"text that matches {wanted.pattern}")
    return text


def _unit_of(wanted: inspect.IntType | inspect.FloatType, unit: str | None) -> Unit:
    if unit is not None:
        return UNITS[unit]
    return _PLAIN_INTEGER if isinstance(wanted, inspect.IntType) else _PLAIN_FLOAT


def _read_number(
    word: str, wanted: inspect.IntType | inspect.FloatType, unit_name: str | None
) -> int | float:
    unit = _unit_of(wanted, unit_name)
    quantity = _QUANTITY.fullmatch(word)
    if not quantity or (quantity[2] and quantity[2] not in unit.factors):
        raise Unexpected(unit.description)
    digits, suffix = quantity.groups()
    value = Fraction(digits) * unit.factors.get(suffix, 1)
    # A bare 5.000 may be five or five thousand.
    is_whole = value.denominator == 1 and (suffix or "." not in digits)
    if isinstance(wanted, inspect.IntType) and not is_whole:
        raise Unexpected(unit.description)
    ceiling = _LARGEST if wanted.le is None else wanted.le
    if wanted.ge is not None and value < wanted.ge:
        raise Unexpected(f"at least {wanted.ge}{unit.base}")
    if wanted.gt is not None and value <= wanted.gt:
        raise Unexpected(f"more than {wanted.gt}{unit.base}")
    if wanted.lt is not None and value >= wanted.lt:
        raise Unexpected(f"less than {wanted.lt}{unit.base}")
    if value > ceiling:
        raise Unexpected(f"at most {ceiling}{unit.base}")
    return int(value) if isinstance(wanted, inspect.IntType) else float(value)
