"""What a client logs in to: a database name and a user, and the pools that serve them."""

from pgbaton.actors.messages import Reconnect
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.resolved import PoolSettings
from pgbaton.actors.topology.settings import User


def _secrets(user: User) -> tuple[object, ...]:
    return user.password, user.server_username, user.server_password, user.auth_pam_service


class Route:
    def __init__(self, settings: PoolSettings) -> None:
        self.settings = settings  # With the mode, the timeouts and the limits of its clients.
        self.name = settings.name
        self.key = (settings.name, settings.user.username)
        self.credentials = Credentials(settings.user, settings.general.scram_iterations)
        self.own_parameters: dict[str, str] = {}  # From the user's auth_query row.
        self.pools: list[PoolRuntime] = []  # A client starts on the first.
        self.clients: set[int] = set()

    def update(self, settings: PoolSettings) -> None:
        if _secrets(settings.user) != _secrets(self.settings.user):
            self.credentials = Credentials(settings.user)
        self.credentials.iterations = settings.general.scram_iterations
        self.settings = settings

    def pool_at(self, address: str) -> PoolRuntime:
        return next(pool for pool in self.pools if pool.address == address)

    def forget(self, pool: PoolRuntime) -> None:
        """They refer to each other, and the garbage collector may no longer look at either."""
        self.pools.remove(pool)

    def take_credentials(self, credentials: Credentials) -> None:
        """Those of a client who has logged in. One who proved no key must not displace one."""
        if credentials.can_log_in or not self.credentials.client_key:
            self.credentials = credentials

    def take_parameters(self, parameters: dict[str, str], is_new: bool = False) -> None:
        """Backends that logged in with others are closed."""
        if parameters != self.own_parameters:
            self.own_parameters = parameters
            for pool in () if is_new else self.pools:
                pool.system.tell(Reconnect(pool.address))

    @property
    def imposed_settings(self) -> dict[str, str]:
        """`startup_parameters`, which beat a client's own startup values."""
        return self.settings.startup_parameters | self.own_parameters
