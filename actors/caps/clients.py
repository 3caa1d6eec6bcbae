"""The caps on logged-in clients: of the pooler, of one database and of one user."""

from collections import Counter
from contextlib import AbstractContextManager, nullcontext

from pgbaton.actors.topology.planner import user_caps
from pgbaton.actors.topology.resolved import resolve
from pgbaton.actors.topology.routing import database_for
from pgbaton.actors.topology.settings import Settings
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
    def __init__(self, settings: Settings, client_counts: ClientCounts) -> None:
        self.client_counts = client_counts
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        self.user_limits = user_caps(settings, "max_user_client_connections")
        self.default_user_limit = settings.general.max_user_client_connections

    def check(self, database: str, user: str) -> None:
        total = self.client_counts.total
        entry = database_for(self._settings, database)
        general = self._settings.general
        limit = resolve(general, database, entry).max_db_client_connections if entry else 0
        if 0 < limit <= total(("database", database)):
            raise _too_many(f'database "{database}"', "max_db_client_connections")
        if 0 < self.user_limits.get(user, self.default_user_limit) <= total(("user", user)):
            raise _too_many(f'role "{user}"', "max_user_client_connections")

    def count(self, database: str, user: str, change: int) -> None:
        for key in (CLIENTS, ("database", database), ("user", user)):
            self.client_counts.add(key, change)


def _too_many(subject: str, key: Cause) -> ProtocolError:
    return ProtocolError(f"too many connections for {subject} ({key})", "53300", key)
