"""Says what was found in the native tree with the names that an ini has."""

import re

from pgbaton.admin.compat.pgbouncer.config.keys import DATABASE_KEYS, KEYS, Key
from pgbaton.admin.config.errors import KeyPath, format_key

_SECTIONS = {"general": "pgbouncer", "pools": "databases"}


def _ini_names(keys: dict[str, Key]) -> dict[str, str]:
    return {
        key.native: name
        for name, key in keys.items()
        if key.native and "_" in key.native and key.native not in KEYS
    }


_MAIN_NAMES = _ini_names(KEYS)
_ENTRY_NAMES = _MAIN_NAMES | _ini_names(DATABASE_KEYS)


def in_main_names(text: str) -> str:
    return _renamed(text, _MAIN_NAMES)


def ini_warning(key: KeyPath, concern: str) -> str:
    section = str(key[0])
    names, depth = (_MAIN_NAMES, 1) if section == "general" else (_ENTRY_NAMES, 2)
    entry, inner = format_key(key[1:depth]), format_key(key[depth:])
    place = ".".join(filter(None, (entry, names.get(inner, inner))))
    header = f"[{_SECTIONS.get(section, section)}] {place}".rstrip()
    return f"{header}: {_renamed(concern.replace('general.', ''), names)}"


def _renamed(text: str, names: dict[str, str]) -> str:
    """Leaves paths and quoted names alone."""
    return re.sub(r'(?<![/\w."])\w+(?![/\w."])', lambda word: names.get(word[0], word[0]), text)
