"""Keeps a directory for each database that has an `auth_query`."""

from collections.abc import Collection, Iterator
from itertools import chain

from pgbaton.actors.runtime.auth.auth_query.directory import DirectoryConfig, UserDirectory
from pgbaton.actors.runtime.auth.interfaces import LookupRuntime
from pgbaton.actors.runtime.base.views import AuthQueryView
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.revision import Revision
from pgbaton.actors.topology.routing import WILDCARD, entry_name, is_among, is_automatic
from pgbaton.actors.topology.settings import Settings
from pgbaton.actors.topology.steps import Steps


class AuthQueries:
    def __init__(self, settings: Settings, runtime: LookupRuntime) -> None:
        self.runtime = runtime
        self.directories: dict[str, UserDirectory] = {}
        # For names under the wildcard whose users are looked up in the database of that name.
        self._automatic: dict[str, UserDirectory] = {}
        self._settings = settings
        self._is_catching_up = False

    def follow(self, revision: Revision) -> Steps[None]:
        """A directory that is asked for before the steps reach it catches up first."""
        self._settings, self._is_catching_up = revision.settings, True
        return self._catch_up(revision)

    def _catch_up(self, revision: Revision) -> Steps[None]:
        others = list(self.directories) if revision.has_new_general else ()
        for name in chain(revision.entries, others):
            self._renew(name)
            self._drop_outdated_automatic(name)
            yield
        is_new = revision.has_new_general or WILDCARD in revision.entries
        for name in list(self._automatic) if is_new else ():
            self._drop_outdated_automatic(name)
            yield
        self._is_catching_up = False

    def _renew(self, name: str) -> None:
        database, old = self._settings.pools.get(name), self.directories.get(name)
        if database is None or database.auth_query is None:
            self.directories.pop(name, None)
        else:
            inputs = DirectoryConfig.of(self._settings, database, database.auth_query)
            if old is not None and old.inputs == inputs:
                return
            self.directories[name] = UserDirectory(self.runtime, name, inputs, old)
        if old is not None:
            old.executor.close()

    def _drop_outdated_automatic(self, name: str) -> None:
        directory, wildcard = self._automatic.get(name), self.directories.get(WILDCARD)
        if directory is not None and not (
            wildcard and wildcard.inputs == directory.inputs and is_automatic(self._settings, name)
        ):
            self._automatic.pop(name).executor.close()

    def directory_for(self, database: str) -> UserDirectory | None:
        if self._is_catching_up:
            self._renew(entry_name(self._settings, database))
            self._drop_outdated_automatic(database)
        if not is_automatic(self._settings, database):
            return self.directories.get(database)
        wildcard = self.directories.get(WILDCARD)
        if wildcard is None or not wildcard.inputs.follows_client:
            return wildcard
        if database not in self._automatic:
            self._automatic[database] = UserDirectory(
                self.runtime, database, wildcard.inputs, wildcard
            )
        return self._automatic[database]

    def server_refused(self, pool: PoolRuntime) -> None:
        """The secret has probably changed, so the next client must prove the new one."""
        if directory := self.directory_for(pool.name):
            directory.cache.expire_early(pool.user.username)

    def _every_directory(self) -> list[UserDirectory]:
        return [*self.directories.values(), *self._automatic.values()]

    def close_unused(self) -> Steps[None]:
        # Anybody can name a database, but only a login gives it a pool.
        for name in list(self._automatic):
            if name in self._automatic and not self.runtime.table.has_routes(name):
                self._automatic.pop(name).executor.close()
            yield
        for directory in self._every_directory():
            directory.executor.close_unused()
            yield

    def _serving(self, databases: Collection[str]) -> Iterator[UserDirectory]:
        """Those that look up the users of these entries of `pools`, or ask their servers."""
        for directory in self._every_directory():
            names = filter(None, (directory.name, directory.config.pool))
            if any(is_among(self._settings, name, databases) for name in names):
                yield directory

    def close_idle(self, databases: Collection[str]) -> None:
        for directory in self._serving(databases):
            directory.executor.close_idle()

    def reconnect(self, databases: Collection[str]) -> None:
        for directory in self._serving(databases):
            directory.executor.close_idle()
            directory.reconnects += 1

    def leave(self, server_databases: list[str]) -> None:
        for directory in self._every_directory():
            if directory.server_database in server_databases:
                directory.executor.close_idle()

    def flush(self, user: str | None) -> None:
        for directory in self._every_directory():
            directory.flush(user)

    def close(self) -> None:
        for directory in self._every_directory():
            directory.executor.close()

    def views(self) -> list[AuthQueryView]:
        started, retired = self.runtime.table.pools_started, self.runtime.table.pools_retired
        return [
            AuthQueryView(
                database=name,
                counts={
                    **directory.counts,
                    "cache_entries": sum(
                        len(each.cache)
                        for each in self._every_directory()
                        if each.counts is directory.counts
                    ),
                    "dynamic_pools_current": started[name] - retired[name],
                    "dynamic_pools_created": started[name],
                    "dynamic_pools_destroyed": retired[name],
                },
            )
            for name, directory in self.directories.items()
        ]
