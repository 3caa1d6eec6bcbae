"""The host's side of one user pool: where it connects, as whom, and its live sockets."""

from typing import TYPE_CHECKING

from pgbaton.actors.runtime.credentials import Credentials
from pgbaton.actors.runtime.greeter import Greeter
from pgbaton.actors.runtime.io.reactor import Reactor
from pgbaton.actors.runtime.system import ActorSystem
from pgbaton.actors.settings import Database, General, User

if TYPE_CHECKING:
    from pgbaton.actors.runtime.links import BackendLink


class Site:
    def __init__(
        self,
        system: ActorSystem,
        reactor: Reactor,
        address: str,
        name: str,
        general: General,
        database: Database,
        user: User,
    ) -> None:
        self.system = system
        self.reactor = reactor
        self.address = address
        self.name = name
        self.label = f"{user.username}@{name}"
        self.general = general
        self.database = database
        self.user = user
        self.mode = user.pool_mode or database.pool_mode
        self.credentials = Credentials(user)
        self.greeter = Greeter()
        self.connecting = 0
        self.backends: dict[int, BackendLink] = {}

    @property
    def connect_timeout_s(self) -> float:
        return (self.database.connect_timeout or self.general.connect_timeout) / 1000

    @property
    def statement_cache_size(self) -> int:
        return (
            self.database.server_prepared_statements_cache_size
            or self.general.server_prepared_statements_cache_size
            or self.database.prepared_statements_cache_size
            or self.general.prepared_statements_cache_size
        )

    def select_server(self) -> tuple[str, int]:
        return self.database.server_host, self.database.server_port
