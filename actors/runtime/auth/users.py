"""The secrets of the top-level `users`, which are the same for every database."""

from collections.abc import Iterator

from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.topology.revision import Revision
from pgbaton.actors.topology.routing import password_of
from pgbaton.actors.topology.settings import Settings


class TopLevelUsers:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._made: dict[str, Credentials] = {}

    def configure(self, revision: Revision) -> None:
        """An unchanged secret keeps the SCRAM key that a client has proven for it."""
        old, self._settings = self._settings, revision.settings
        for name in self._made.keys() & revision.roles:
            if password_of(self._settings, name) != password_of(old, name):
                del self._made[name]
        for credentials in self._made.values() if revision.has_new_general else ():
            credentials.iterations = self._settings.general.scram_iterations

    def __iter__(self) -> Iterator[Credentials]:
        return filter(None, map(self.credentials_of, self._settings.users))

    def credentials_of(self, name: str) -> Credentials | None:
        """None unless the user has a password, be it empty."""
        if name not in self._made:
            password = password_of(self._settings, name)
            if password is None:
                return None
            iterations = self._settings.general.scram_iterations
            self._made[name] = Credentials.stored(name, password, iterations)
        return self._made[name]
