"""Keeps a directory for each database that has an `auth_query`."""

from collections import Counter

from pgbaton.actors.runtime.auth_query.directory import UserDirectory
from pgbaton.actors.runtime.host import Host
from pgbaton.actors.runtime.reports.views import AuthQueryView
from pgbaton.actors.runtime.site import Site
from pgbaton.actors.settings import Settings


class AuthQueries:
    def __init__(self, settings: Settings, host: Host) -> None:
        self.host = host
        self.directories: dict[str, UserDirectory] = {}
        host.on_login_refused = self._server_refused
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        before, self.directories = self.directories, {}
        for name, database in settings.pools.items():
            if database.auth_query is None:
                continue
            old = before.get(name)
            if old is not None and (old.general, old.database) == (settings.general, database):
                self.directories[name] = before.pop(name)
            else:
                counts = old.counts if old else Counter()
                self.directories[name] = UserDirectory(
                    self.host, name, settings.general, database, database.auth_query, counts
                )
        for directory in before.values():
            directory.executor.close()

    def directory_for(self, database: str) -> UserDirectory | None:
        return self.directories.get(database)

    def _server_refused(self, site: Site) -> None:
        """The secret has probably changed, so the next client must prove the new one."""
        if directory := self.directories.get(site.name):
            directory.cache.doubt(site.user.username)

    def close_unused(self) -> None:
        for directory in self.directories.values():
            directory.executor.close_unused()

    def close(self) -> None:
        for directory in self.directories.values():
            directory.executor.close()

    def views(self) -> list[AuthQueryView]:
        started, retired = self.host.pools_started, self.host.pools_retired
        return [
            AuthQueryView(
                database=name,
                counts={
                    **directory.counts,
                    "cache_entries": len(directory.cache),
                    "dynamic_pools_current": started[name] - retired[name],
                    "dynamic_pools_created": started[name],
                    "dynamic_pools_destroyed": retired[name],
                },
            )
            for name, directory in self.directories.items()
        ]
