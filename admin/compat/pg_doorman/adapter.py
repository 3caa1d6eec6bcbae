"""Takes the keys that only pg_doorman has out of a tree, and says what became of each."""

from collections.abc import Iterable, Iterator

from pgbaton.actors.topology.settings import General, Web
from pgbaton.admin.compat.pg_doorman.keys import DEFAULTS, KEYS
from pgbaton.admin.config.errors import ConfigProblem, KeyPath
from pgbaton.admin.config.scalars import BOOLEANS
from pgbaton.admin.config.tree import Items, Node, Null, Table, TableEntry, Text

_SECTION_OF = {"general": "general", "web": "web", "prometheus": "web", "talos": "talos"}
_OWN_DEFAULTS = {"general": General(), "web": Web()}
_CACHE_SIZES = ("prepared_statements_cache_size", "server_prepared_statements_cache_size")


def adapt(root: Table, doorman_defaults: bool) -> tuple[Table, Iterable[str]]:
    """The native tree, and a note on each key that has no effect. Raises ConfigProblem."""
    adapter = _Adapter(doorman_defaults, _caches_statements(root))
    entries = {}
    for name, entry in root.entries.items():
        value = entry.value
        if name in _SECTION_OF:
            value = adapter.section(value, _SECTION_OF[name], (name,))
        elif name == "pools" and isinstance(value, Table):
            pools = {
                pool: TableEntry(
                    each.line, adapter.section(each.value, "pools.<name>", (name, pool))
                )
                for pool, each in value.entries.items()
            }
            value = Table(value.line, pools)
        if name == "talos" and not _is_off(value):
            raise ConfigProblem(
                "expected only `keys` and `databases`, both empty", entry.line, (name,)
            )
        # pg_doorman keeps the file's own name in `path`, whatever the file says.
        if name not in ("talos", "path"):
            entries[name] = TableEntry(entry.line, value)
    # A key that only pg_doorman has shows whose file this was.
    unsaid = _addresses_left_out(entries) if adapter.notes else ()
    return Table(root.line, entries), [*adapter.notes, *unsaid]


def _addresses_left_out(sections: dict[str, TableEntry]) -> Iterator[str]:
    for name, entry in sections.items():
        section = _SECTION_OF.get(name, "")
        if section not in _OWN_DEFAULTS or not isinstance(entry.value, Table):
            continue
        given = {key: each.value for key, each in entry.value.entries.items()}
        if section == "web" and _is_off(given.get("enabled", Null(entry.line))):
            continue
        for key in ("host", "port"):
            if key in DEFAULTS[section] and isinstance(given.get(key), Null | None):
                ours, theirs = getattr(_OWN_DEFAULTS[section], key), DEFAULTS[section][key]
                yield f"{section}.{key} is left out, so it is {ours}; pg_doorman's is {theirs}"


class _Adapter:
    def __init__(self, doorman_defaults: bool, caches_statements: bool) -> None:
        self._defaults = DEFAULTS if doorman_defaults else {}
        self._caches_statements = caches_statements
        self.notes: dict[str, None] = {}  # In order, and once however many pools have the key.

    def section(self, node: Node, section: str, key: KeyPath) -> Node:
        if not isinstance(node, Table):
            return node
        entries = {
            name: entry
            for name, entry in node.entries.items()
            if self._keeps(entry, section, name, key)
        }
        for name, default in self._defaults.get(section, {}).items():
            if name not in entries or isinstance(entries[name].value, Null):
                entries[name] = TableEntry(node.line, Text(node.line, str(default)))
        return Table(node.line, entries)

    def _keeps(self, entry: TableEntry, section: str, name: str, key: KeyPath) -> bool:
        status = KEYS[section].get(name)
        if status is None:
            return True
        if status.support == "honoured":
            # pg_doorman allows a size of 0 for a cache that is off.
            unused = name in _CACHE_SIZES and not self._caches_statements
            return not (unused and _word(entry.value) == "0")
        if status.support == "blocking" and not _is_off(entry.value):
            problem = f"pgbaton does not support this pg_doorman setting: {status.reason}"
            raise ConfigProblem(problem, entry.line, (*key, name))
        if not isinstance(entry.value, Null):
            effect = "has no effect" if status.support == "meaningless" else "is not supported"
            self.notes[f"{section}.{name} {effect}: {status.reason}"] = None
        return False


def _word(node: Node) -> str | None:
    return node.text.strip().lower() if isinstance(node, Text) else None


def _is_off(node: Node) -> bool:
    match node:
        case Items():
            return not node.items
        case Table():
            return not node.entries
        case Text():
            return not node.text or BOOLEANS.get(_word(node) or "") is False
    return True


def _caches_statements(root: Table) -> bool:
    match root.entries:
        case {
            "general": TableEntry(
                value=Table(entries={"prepared_statements": TableEntry(value=flag)})
            )
        }:
            return BOOLEANS.get(_word(flag) or "", True)
    return True
