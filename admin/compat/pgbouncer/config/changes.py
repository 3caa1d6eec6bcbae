"""What SET and RELOAD may change in the ini of a running pooler."""

from dataclasses import replace

from pgbaton.admin.compat.pgbouncer.config.keys import KEYS
from pgbaton.admin.compat.pgbouncer.config.main_section import setting_of, unknown_key
from pgbaton.admin.compat.pgbouncer.config.syntax import MAIN, Entries, Ini, Written


def with_setting(ini: Ini, key: str, value: str) -> Ini:
    """As in PgBouncer, a key that needs a restart stays as it is."""
    key = key.lower()
    written = Written(value.strip(), key, "SET")
    if key not in KEYS:
        raise unknown_key(written, key, list(KEYS))
    if not KEYS[key].changeable:
        return replace(ini, notes=[*ini.notes, written.note("needs a restart, so it is unchanged")])
    return _with_main(ini, ini.sections[MAIN] | {key: written}, ini.notes)


def with_fixed_keys_of(running: Ini, ini: Ini) -> Ini:
    """`ini` itself, unless it changes a key that needs a restart."""
    main, notes = dict(ini.sections[MAIN]), []
    for name in (name for name, key in KEYS.items() if not key.changeable):
        old, new = setting_of(running, name), setting_of(ini, name)
        if old.text != new.text:
            notes.append(new.note("the change takes effect after a restart"))
            main.pop(name, None)
            main |= {name: old} if old.line else {}
    return _with_main(ini, main, [*ini.notes, *notes]) if notes else ini


def _with_main(ini: Ini, main: Entries, notes: list[str]) -> Ini:
    return replace(ini, sections=ini.sections | {MAIN: main}, notes=notes)
