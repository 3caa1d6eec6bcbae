"""Turns a parsed ini into settings."""

from pathlib import Path

from msgspec.structs import replace

from pgbaton.actors.topology.settings import Origin, Settings
from pgbaton.admin.compat.pgbouncer.config.draft import Draft
from pgbaton.admin.compat.pgbouncer.config.entries import EntrySections
from pgbaton.admin.compat.pgbouncer.config.keys import KEYS
from pgbaton.admin.compat.pgbouncer.config.main_section import MainSection
from pgbaton.admin.compat.pgbouncer.config.syntax import MAIN, Entries, Ini
from pgbaton.admin.config.binder import Binder
from pgbaton.admin.config.document import Document
from pgbaton.admin.config.errors import ConfigProblem

_HIDDEN = "********"


def translate(ini: Ini) -> Document:
    """Relative paths start at the working directory. Raises ConfigError."""
    draft = Draft(ini.file)
    draft.notes += ini.notes
    main = MainSection(ini, draft)
    main.translate()
    entries = EntrySections(ini, main, draft)
    entries.translate()
    shown = {name: key.default for name, key in KEYS.items()} | {"conffile": ini.file}
    shown |= {name: written.text for name, written in main.written.items() if name in KEYS}
    if shown["auth_ldap_options"]:
        shown["auth_ldap_options"] = _HIDDEN
    origin = Origin(
        notes=tuple(draft.notes),
        ini_settings=shown,
        ini_databases=_without_secrets(entries.databases),
        ini_users=_without_secrets(entries.users),
    )
    binder = Binder(Settings)
    try:
        settings = binder.bind_document(draft.root)
    except ConfigProblem as problem:
        raise draft.blame(problem) from None
    settings = replace(settings, origin=origin)
    return Document(settings, Path(), binder.line_of, draft.blame, binder.references)


def differences_in(ini: Ini) -> list[str]:
    """How the keys that this file sets behave unlike PgBouncer's, and what only an ini can do."""
    remarks = [
        written.note(KEYS[name].reason)
        for name, written in ini.sections[MAIN].items()
        if name in KEYS and KEYS[name].support == "honoured" and KEYS[name].reason
    ]
    return [*remarks, "The console's SET works only with an ini."]


def _without_secrets(section: dict[str, Entries]) -> dict[str, dict[str, str]]:
    return {
        name: {key: pair.text for key, pair in pairs.items() if "password" not in key}
        for name, pairs in section.items()
    }
