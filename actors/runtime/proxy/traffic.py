"""Plain counters of what passes through one pool."""

from pgbaton.actors.latency import Latency


class Traffic:
    def __init__(self) -> None:
        self.queries = Latency()  # From a request to the end of all replies then owed.
        self.transactions = Latency()
        self.query_count = 0  # Pipelined queries share one duration, but each is counted.
        self.bytes_sent = 0  # To PostgreSQL.
        self.bytes_received = 0
        self.errors: dict[str, int] = {}  # By SQLSTATE.

    def count_error(self, sqlstate: str) -> None:
        # Clients can raise any code they like, so the table must stop growing somewhere.
        if sqlstate not in self.errors and len(self.errors) >= 500:
            sqlstate = "other"
        self.errors[sqlstate] = self.errors.get(sqlstate, 0) + 1
