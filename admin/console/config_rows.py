"""The settings in force as rows of SHOW CONFIG, with secrets masked."""

from collections.abc import Iterator
from functools import cache
from typing import get_args

from msgspec import NODEFAULT, Meta, Struct
from msgspec.structs import FieldInfo, fields

from pgbaton.actors.runtime.process.restart_keys import RESTART_KEYS, WEB_RESTART_KEYS
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.console.results import Row

MASK = "********"
_FIXED = {f"general.{key}" for key in RESTART_KEYS} | {f"web.{key}" for key in WEB_RESTART_KEYS}


def config_rows(settings: Settings) -> Iterator[Row]:
    """Keys of `general` go without a prefix, as in pg_doorman."""
    for key, value, default in _section("", settings):
        is_fixed = key in _FIXED or key.startswith("cluster")
        yield key.removeprefix("general."), value, default, "no" if is_fixed else "yes"


def _section(prefix: str, section: Struct) -> Iterator[tuple[str, str, str]]:
    for info, secret in _fields(type(section)):
        key, value = prefix + info.encode_name, getattr(section, info.name)
        if secret:
            yield key, "-" if value is None else MASK, "-"
        else:
            yield from _entry(key, value, info.default)


def _entry(key: str, value: object, default: object) -> Iterator[tuple[str, str, str]]:
    if isinstance(value, Struct):
        yield from _section(f"{key}.", value)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _entry(f"{key}.{name}", item, None)
    elif isinstance(value, tuple | list):
        for index, item in enumerate(value):
            yield from _entry(f"{key}[{index}]", item, None)
    elif isinstance(value, str) and "ldapbindpasswd" in value:  # In the rules of pg_hba.
        yield key, MASK, _spelt(default)
    else:
        yield key, _spelt(value), _spelt(default)


@cache
def _fields(section: type[Struct]) -> list[tuple[FieldInfo, bool]]:
    return [(info, "password" in info.name or _is_secret(info.type)) for info in fields(section)]


def _is_secret(annotation: object) -> bool:
    if isinstance(annotation, Meta):
        return bool((annotation.extra or {}).get("secret"))
    return any(_is_secret(part) for part in get_args(annotation))


def _spelt(value: object) -> str:
    if value is None or value is NODEFAULT:
        return "-"
    return str(value).lower() if isinstance(value, bool) else str(value)
