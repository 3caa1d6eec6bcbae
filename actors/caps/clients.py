"""The caps on logged-in clients: of the pooler, of one database and of one user."""

from collections import Counter
from contextlib import AbstractContextManager, nullcontext

from pgbaton.actors.topology.resolved import database_client_cap
from pgbaton.actors.topology.revision import Revision
from pgbaton.actors.topology.routing import database_for
from pgbaton.protocol.causes import Cause
from pgbaton.protocol.wire import ProtocolError

Key = tuple[str, ...]
CLIENTS: Key = ("clients",)
LOGINS: Key = ("logins",)  # Under way.
REPLICATION: Key = ("replication",)


class ClientCounts:
    """The counts of one process. Several workers have a subclass that adds theirs up."""

    def __init__(self) -> None:
        self.own: Counter[Key] = Counter()

    def exclusive(self) -> AbstractContextManager[None]:
        """Makes one step of reading a count and raising it."""
        return nullcontext()

    def total(self, key: Key) -> int:
        return self.own[key]

    def add(self, key: Key, change: int) -> None:
        self.own[key] += change
        if not self.own[key]:
            del self.own[key]  # Clients choose the names.


class ClientCaps:
    def __init__(self, client_counts: ClientCounts) -> None:
        self.client_counts = client_counts

    def check(self, revision: Revision, database: str, user: str) -> None:
        total, entry = self.client_counts.total, database_for(revision.settings, database)
        limit = database_client_cap(revision.settings.general, entry) if entry else 0
        if 0 < limit <= total(("database", database)):
            raise _too_many(f'database "{database}"', "max_db_client_connections")
        if 0 < revision.user_cap("max_user_client_connections", user) <= total(("user", user)):
            raise _too_many(f'role "{user}"', "max_user_client_connections")

    def count(self, database: str, user: str, change: int) -> None:
        for key in (CLIENTS, ("database", database), ("user", user)):
            self.client_counts.add(key, change)


def _too_many(subject: str, key: Cause) -> ProtocolError:
    return ProtocolError(f"too many connections for {subject} ({key})", "53300", key)
