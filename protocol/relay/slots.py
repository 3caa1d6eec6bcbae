"""The replies a backend owes, one slot for each request."""

from pgbaton.protocol.relay.statements import Plan, Statement
from pgbaton.protocol.sql.effects import Effects

# Kinds of slot: plain integers, as enum members cost too much per query.
# Ended by ReadyForQuery.
SYNC = 0
QUERY = 1
# The rest end with their own reply, or with an error that skips to the next Sync.
PLAIN = 2
EXECUTE = 3
PARSE_UNNAMED = 4
PARSE_NAMED = 5
LEARN_SHAPE = 6
CLOSE_UNNAMED = 7
CLOSE_NAMED = 8
DESCRIBE_UNNAMED = 9
REPREPARE = 10
REPREPARE_UNNAMED = 11
VERIFY_SHAPE = 12
CLOSE_UNUSED = 13
LEND_NAME = 14
FORCED_ERROR = 15
# Proves that every ReadyForQuery of a failed COPY has arrived.
FENCE = 16
# Not replies: where copy-in data ends, and a Sync that copy-in probably swallows.
COPY_END = 17
SYNC_IN_COPY = 18


class Slot:
    def __init__(self, kind: int, hidden: bool = False) -> None:
        self.fill(kind, hidden)

    def fill(self, kind: int, hidden: bool) -> None:
        """Compiled, `__new__` and this cost a third of a call to the class."""
        self.kind = kind
        self.hidden = hidden
        self.blocks = False  # Later requests wait for this one's outcome.
        self.name: bytes | None = None  # The client's name for the statement.
        self.statement: Statement | None = None
        self.previous: Statement | None = None  # Restored if the server skips the request.
        self.plan: Plan | None = None
        self.effects: Effects | None = None
        self.data: bytes | None = None
        self.count = 0
        # For a Query with statements of ours in it: which they are, last first, and where.
        self.hidden_statements: list[bool] | None = None
        self.insertions: list[tuple[int, int]] | None = None
        self.tag: bytes | None = None  # Of the client's statement, if another runs in its place.


# For modules that are not compiled: once this one is, they cannot see the kinds.
HIDDEN_PLAIN = Slot(PLAIN, True)
HIDDEN_QUERY = Slot(QUERY, True)
