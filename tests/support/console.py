"""An operator's view of a running pooler."""

import yaml

from tests.support.client import WireClient


class Operator(WireClient):
    def __init__(self, pooler, user="admin", password="admin"):
        super().__init__(pooler.host, pooler.port)
        self.greeting = self.log_in("pgbaton", user, password)

    def show(self, report, **wanted):
        """The rows, as dictionaries of text, whose columns have the wanted values."""
        replies = self.query(f"SHOW {report}")
        assert not replies.sqlstates, replies.error
        names = [name.decode() for name, _ in replies.of_kind("T")[0].columns]
        rows = [dict(zip(names, row, strict=True)) for row in replies.rows]
        return [row for row in rows if wanted.items() <= row.items()]

    def figure(self, report, column, **wanted):
        (row,) = self.show(report, **wanted)
        return int(row[column])


def edit_config(pooler, change):
    tree = yaml.safe_load(pooler.config_path.read_text())
    change(tree)
    pooler.config_path.write_text(yaml.safe_dump(tree))
