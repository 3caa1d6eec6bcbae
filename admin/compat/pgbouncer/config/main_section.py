"""Translates `[pgbouncer]`, and the sections that only pgbaton has."""

import ssl
from pathlib import Path

from msgspec import Struct

from pgbaton.actors.topology.settings import Cluster, Database, General, Web
from pgbaton.admin.compat.pgbouncer.config import values
from pgbaton.admin.compat.pgbouncer.config.draft import Draft
from pgbaton.admin.compat.pgbouncer.config.keys import KEYS
from pgbaton.admin.compat.pgbouncer.config.own_keys import PREFIX, OwnKey, own_key, own_names
from pgbaton.admin.compat.pgbouncer.config.syntax import MAIN, OWN_SECTIONS, Ini, Written
from pgbaton.admin.config.errors import near_miss

_OWN_STRUCTS: dict[str, type[Struct]] = dict(zip(OWN_SECTIONS, (Web, Cluster), strict=True))
# What PgBouncer does without being asked.
_IMPLIED_SETTINGS: dict[str, values.Value] = {
    "dialect": "pgbouncer",
    "auth_pam_service": "pgbouncer",
    "scaling_warm_pool_ratio": 100,
    "retain_connections_time": 1000,
    "retain_connections_max": 0,
}
_ALWAYS_TRACKED = (
    "client_encoding",
    "datestyle",
    "timezone",
    "standard_conforming_strings",
    "application_name",
)


class MainSection:
    def __init__(self, ini: Ini, draft: Draft) -> None:
        self._ini, self._draft = ini, draft
        self.written = ini.sections[MAIN]
        self.pool_defaults: list[tuple[OwnKey, Written]] = []

    def __getitem__(self, name: str) -> Written:
        return setting_of(self._ini, name)

    def value(self, name: str) -> values.Value:
        return KEYS[name].read(self[name])

    def translate(self) -> None:
        for name, implied in _IMPLIED_SETTINGS.items():
            self._put(name, implied, Written("", "", self._ini.file))
        for name, key in KEYS.items():
            value = self.value(name)
            if key.support == "unsupported" and value is not None:
                raise self[name].error(f"pgbaton does not support this setting: {key.reason}")
            if key.support == "no effect" and name in self.written:
                self._draft.notes.append(self[name].note(f"has no effect: {key.reason}"))
            if key.native and not key.by_hand and not key.native.startswith("pools."):
                self._put(key.native, value, self[name])
        self._translate_logins()
        self._translate_authorities()
        self._translate_flags()
        for name, written in self.written.items():
            if name not in KEYS:
                self._put_own(name, written)
        for section, struct in _OWN_STRUCTS.items():
            for name, written in self._ini.sections[section].items():
                if (own := own_key(struct, name)) is None:
                    raise unknown_key(written, name, list(own_names(struct)))
                own.put(self._draft, (section,), written)

    def _put(self, native: str, value: values.Value, source: Written) -> None:
        self._draft.put(("general", *native.split(".")), value, source)

    def _path(self, name: str) -> str | None:
        return str(Path(self[name].text).absolute()) if self[name].text else None

    def _translate_logins(self) -> None:
        self._put("auth_file", self._path("auth_file"), self["auth_file"])
        if (method := self.value("auth_type")) != "hba":
            self._put("auth_type", method, self["auth_type"])
            for unused in filter(self._path, ("auth_hba_file", "auth_ident_file")):
                self._draft.notes.append(self[unused].note("has no effect unless auth_type is hba"))
        elif not self._path("auth_hba_file"):
            raise self["auth_type"].error("hba needs auth_hba_file beside it")
        else:
            self._put("pg_hba.path", self._path("auth_hba_file"), self["auth_hba_file"])
            self._put("auth_ident_file", self._path("auth_ident_file"), self["auth_ident_file"])

    def _translate_authorities(self) -> None:
        """Only the verify modes check a server, against the system's authorities by default."""
        mode, file = self["server_tls_sslmode"], self["server_tls_ca_file"]
        if not mode.text.lower().startswith("verify"):
            if file.text:
                remark = "has no effect unless server_tls_sslmode is verify-ca or verify-full"
                self._draft.notes.append(file.note(remark))
        elif file.text:
            self._put("server_tls_ca_cert", file.text, file)
        else:
            self._put("server_tls_ca_cert", ssl.get_default_verify_paths().cafile, mode)

    def _translate_flags(self) -> None:
        """The values that turn something off, or mean more than their number."""
        statements = self["max_prepared_statements"]
        count = values.integer(statements)
        self._put("prepared_statements", count > 0, statements)
        self._put("server_prepared_statements_cache_size", count or None, statements)
        if not self["server_check_query"].text:
            self._put("server_idle_check_timeout", 0, self["server_check_query"])
        if self.value("server_lifetime") == 0:
            self._put("server_max_leases", 1, self["server_lifetime"])
        ignored = self["ignore_startup_parameters"]
        tracked = (*_ALWAYS_TRACKED, *map(str.lower, values.names(self["track_extra_parameters"])))
        untracked = tuple(name for name in values.names(ignored) if name.lower() not in tracked)
        self._put("ignore_startup_parameters", untracked, ignored)
        if self.value("syslog"):
            self._put("syslog_prog_name", self.value("syslog_ident") or "pgbouncer", self["syslog"])

    def _put_own(self, name: str, written: Written) -> None:
        if own := own_key(General, name):
            self._draft.notes += own.displaced(written, self.written, KEYS)
            return own.put(self._draft, ("general",), written)
        if own := own_key(Database, name):
            self._draft.notes += own.displaced(written, self.written, KEYS, "pools.")
            return self.pool_defaults.append((own, written))
        section, _, rest = name.removeprefix(PREFIX).partition("_")
        if section in _OWN_STRUCTS and (own := own_key(_OWN_STRUCTS[section], rest)):
            return own.put(self._draft, (section,), written)
        web = (f"web_{each}" for each in own_names(Web))
        raise unknown_key(written, name, [*KEYS, *own_names(General), *own_names(Database), *web])


def setting_of(ini: Ini, name: str) -> Written:
    """As written, or else its default."""
    return ini.sections[MAIN].get(name) or Written(KEYS[name].default or "", name, ini.file)


def unknown_key(written: Written, name: str, known: list[str]) -> Exception:
    guess = near_miss(name.removeprefix(PREFIX), known)
    return written.error(f'unknown key; did you mean "{guess}"?' if guess else "unknown key")
