"""Translates the sections whose values are connection strings: databases, users and peers."""

from collections.abc import Mapping

from msgspec import Struct

from pgbaton.actors.topology.settings import Database, Peer, Role
from pgbaton.admin.compat.pgbouncer.config import values
from pgbaton.admin.compat.pgbouncer.config.draft import Draft, Steps
from pgbaton.admin.compat.pgbouncer.config.keys import (
    COUNTS,
    DATABASE_KEYS,
    KEYS,
    OLD_NAMES,
    PEER_KEYS,
    TIMEOUT_KEYS,
    USER_KEYS,
    Key,
)
from pgbaton.admin.compat.pgbouncer.config.main_section import MainSection, unknown_key
from pgbaton.admin.compat.pgbouncer.config.own_keys import PREFIX, own_key, own_names
from pgbaton.admin.compat.pgbouncer.config.syntax import Entries, Ini, Written, parse_pairs

# PgBouncer asks at each login, and takes the columns by their place.
_LOOKUP_IMPLIED_SETTINGS = {
    "cache_ttl": 0,
    "cache_failure_ttl": 0,
    "min_interval": 0,
    "by_position": True,
}


def _pairs_of(entry: Written) -> Entries:
    pairs = {OLD_NAMES.get(key, key): pair for key, pair in parse_pairs(entry).items()}
    for name in [name for name in pairs if name in COUNTS]:
        if pairs[name].text == "-1" and name != "port":  # PgBouncer's own mark for "unset".
            del pairs[name]
        else:
            pairs[name] = pairs[name]._replace(text=str(values.decimal(pairs[name])))
    return pairs


class EntrySections:
    def __init__(self, ini: Ini, main: MainSection, draft: Draft) -> None:
        self._ini, self._main, self._draft = ini, main, draft
        self.databases = self._parsed("databases")
        self.users = self._parsed("users")
        self._user_waits = [
            values.seconds_or_forever(pairs["query_wait_timeout"])
            for pairs in self.users.values()
            if "query_wait_timeout" in pairs
        ]

    def _parsed(self, section: str) -> dict[str, Entries]:
        return {name: _pairs_of(entry) for name, entry in self._ini.sections[section].items()}

    def translate(self) -> None:
        sections = self._ini.sections
        self._draft.section(("pools",), Written("", "", self._ini.file))
        for name, pairs in self.databases.items():
            self._database(sections["databases"][name], pairs)
        self._console_lookup()
        for name, pairs in self.users.items():
            self._draft.section(("users", name), sections["users"][name])
            self._put_pairs(("users", name), sections["users"][name], pairs, USER_KEYS, Role)
        for name, pairs in self._parsed("peers").items():
            entry = sections["peers"][name]
            steps = ("peers", str(values.decimal(entry._replace(text=name), "a peer's number")))
            if "host" not in pairs:
                raise entry.error("a peer needs a host")
            self._draft.put((*steps, "pool_size"), self._main.value("default_pool_size"), entry)
            self._put_pairs(steps, entry, pairs, PEER_KEYS, Peer)

    def _put_pairs(
        self,
        section: Steps,
        entry: Written,
        pairs: Entries,
        keys: Mapping[str, Key],
        struct: type[Struct],
    ) -> None:
        after_password = False
        for name, written in pairs.items():
            if key := keys.get(name):
                if key.native and not key.by_hand:
                    self._draft.put((*section, *key.native.split(".")), key.read(written), written)
            elif own_key(struct, name) is None:
                if after_password:  # Then this "key" may be a piece of it.
                    raise entry.error("unknown key after the password; does that need quotes?")
                raise unknown_key(written, name, [*keys, *own_names(struct)])
            elif name in KEYS:
                raise written.error(
                    f"PgBouncer has this key in [pgbouncer] only; pgbaton's own is {PREFIX}{name}"
                )
            after_password |= "password" in name
        for name, written in pairs.items():
            if name not in keys and (own := own_key(struct, name)):
                self._draft.notes += own.displaced(written, pairs, keys)
                own.put(self._draft, section, written)

    def _database(self, entry: Written, pairs: Entries) -> None:
        draft, main, pool = self._draft, self._main, ("pools", entry.key)
        if entry.key == "pgbouncer":
            raise entry.error("this name is the console's; rename the entry and set dbname")
        draft.section(pool, entry)
        for name, key in KEYS.items():
            if key.native and key.native.startswith("pools.") and not key.by_hand:
                draft.put((*pool, key.native.removeprefix("pools.")), main.value(name), main[name])
        # At a cap, PgBouncer evicts any idle backend, and a client waits as long as anywhere.
        wait = values.seconds_or_forever(self._inherited("query_wait_timeout", pairs))
        draft.put((*pool, "min_connection_lifetime"), 0, entry)
        draft.put((*pool, "reserve_pool_timeout"), max([wait, *self._user_waits]), entry)
        draft.put((*pool, "server_host"), main.value("unix_socket_dir"), entry)
        self._forced_password(pool, pairs)
        self._lookup(pool, entry, pairs)
        for own, written in main.pool_defaults:
            if own.steps[0] != "auth_query" or draft.has((*pool, "auth_query")):
                own.put(draft, pool, written)
        self._put_pairs(pool, entry, pairs, DATABASE_KEYS | TIMEOUT_KEYS, Database)
        if not draft.has((*pool, "server_host")):
            raise entry.error("needs a host, as unix_socket_dir is empty")
        floor = self._inherited("min_pool_size", pairs)
        size = values.integer(pairs.get("pool_size") or main["default_pool_size"])
        if values.integer(floor) > size:
            draft.put((*pool, "default_min_pool_size"), size, floor)
        if "server_lifetime" in pairs and main.value("server_lifetime") == 0:
            remark = "has no effect while [pgbouncer] has server_lifetime = 0"
            draft.notes.append(pairs["server_lifetime"].note(remark))

    def _inherited(self, name: str, pairs: Entries) -> Written:
        return pairs.get(name) or self._main[name]

    def _forced_password(self, pool: Steps, pairs: Entries) -> None:
        if (password := pairs.get("password")) is None:
            return
        if "user" in pairs:
            self._draft.put((*pool, "server_password"), password.text, password)
        else:
            self._draft.notes.append(password.note("has no effect without user"))

    def _lookup(self, pool: Steps, entry: Written, pairs: Entries) -> None:
        if not (user := self._inherited("auth_user", pairs)).text:
            return
        lookup, query = (*pool, "auth_query"), self._inherited("auth_query", pairs)
        self._draft.put((*lookup, "user"), user.text, user)
        self._draft.put((*lookup, "query"), query.text, query)
        for name, implied in _LOOKUP_IMPLIED_SETTINGS.items():
            self._draft.put((*lookup, name), implied, user)
        if (wanted := self._inherited("auth_dbname", pairs)).text:
            self._draft.put((*lookup, "pool"), self._lookup_pool(wanted), wanted)

    def _console_lookup(self) -> None:
        wanted = self._main["auth_dbname"]
        entry = wanted.text if wanted.text in self.databases else "*"
        steps = ("general", "console_auth_pool")
        can_answer = self._draft.has(("pools", entry, "auth_query"))
        if wanted.text and can_answer and not self._draft.has(steps):
            self._draft.put(steps, self._lookup_pool(wanted), wanted)

    def _lookup_pool(self, wanted: Written) -> str:
        if wanted.text == "pgbouncer":
            raise wanted.error("the console's database cannot answer auth_query")
        if wanted.text not in self.databases and "*" not in self.databases:
            raise wanted.error(f'[databases] has no entry "{wanted.text}"')
        return wanted.text
