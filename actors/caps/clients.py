"""The caps on logged-in clients of one database and of one user."""

from collections import Counter

from pgbaton.actors.settings import Settings
from pgbaton.actors.topology import inherited, user_caps
from pgbaton.protocol.wire import ProtocolError


class ClientCaps:
    def __init__(self, settings: Settings) -> None:
        self.by_database: Counter[str] = Counter()
        self.by_user: Counter[str] = Counter()
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        default = settings.general.max_db_client_connections
        self.database_limits = {
            name: inherited(database.max_db_client_connections, default)
            for name, database in settings.pools.items()
        }
        self.user_limits = user_caps(settings, "max_user_client_connections")
        self.default_user_limit = settings.general.max_user_client_connections

    def check(self, database: str, user: str) -> None:
        if 0 < self.database_limits.get(database, 0) <= self.by_database[database]:
            raise _too_many(f'database "{database}"', "max_db_client_connections")
        if 0 < self.user_limits.get(user, self.default_user_limit) <= self.by_user[user]:
            raise _too_many(f'role "{user}"', "max_user_client_connections")

    def count(self, database: str, user: str, change: int) -> None:
        self.by_database[database] += change
        self.by_user[user] += change


def _too_many(subject: str, key: str) -> ProtocolError:
    return ProtocolError(f"too many connections for {subject} ({key})", "53300")
