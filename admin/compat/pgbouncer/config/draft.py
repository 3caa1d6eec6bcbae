"""The native tree that an ini becomes, with the way back from each value to its line."""

from pgbaton.admin.compat.pgbouncer.config.key_names import in_main_names
from pgbaton.admin.compat.pgbouncer.config.keys import KEYS
from pgbaton.admin.compat.pgbouncer.config.syntax import Written
from pgbaton.admin.compat.pgbouncer.config.values import Value
from pgbaton.admin.config.errors import ConfigError, ConfigProblem
from pgbaton.admin.config.references import escape_references
from pgbaton.admin.config.tree import Items, Node, Table, TableEntry, Text

Steps = tuple[str, ...]


class Draft:
    """A node's `line` is an index into the list of sources, as lines come from several files."""

    def __init__(self, file: str) -> None:
        self._sources = [Written("", "", file)]
        self.root = Table(0, {})
        self.notes: list[str] = []

    def section(self, steps: Steps, source: Written) -> Table:
        table = self.root
        for step in steps:
            entry = table.entries.get(step)
            if entry is None or not isinstance(entry.value, Table):
                line = self._line_for(source)
                table.entries[step] = TableEntry(line, inner := Table(line, {}))
                table = inner
            else:
                table = entry.value
        return table

    def has(self, steps: Steps) -> bool:
        node: Node = self.root
        for step in steps:
            if not isinstance(node, Table) or step not in node.entries:
                return False
            node = node.entries[step].value
        return True

    def put(self, steps: Steps, value: Value, source: Written, literal: bool = True) -> None:
        """Unless `literal`, the value may refer to an environment variable or a file."""
        if value is None:
            return
        line = self._line_for(source)

        def leaf(item: str | int) -> Node:
            text = str(item).lower() if isinstance(item, bool) else str(item)
            return Text(line, escape_references(text) if literal else text)

        node = Items(line, list(map(leaf, value))) if isinstance(value, tuple) else leaf(value)
        self.section(steps[:-1], source).entries[steps[-1]] = TableEntry(line, node)

    def blame(self, problem: ConfigProblem) -> ConfigError:
        """A mistake found in the tree, told in the ini's own names."""
        source = self._sources[problem.line or 0]
        if source.key in KEYS:
            return source.error(in_main_names(problem.problem))
        if problem.key and str(problem.key[-1]) not in source.key and "required" in problem.problem:
            return source.error(f"needs {problem.key[-1]}")
        return source.error(problem.problem)

    def _line_for(self, source: Written) -> int:
        self._sources.append(source)
        return len(self._sources) - 1
