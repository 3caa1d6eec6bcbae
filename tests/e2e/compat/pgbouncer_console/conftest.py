"""Three poolers on one ini, shared by these modules. Each test has databases of its own."""

import itertools
from contextlib import ExitStack

import pytest

from tests.support.pgbouncer import entry, starter
from tests.support.pooler import PASSWORD, USER

_numbers = itertools.count()
_LAUNCHES = {
    "pgbouncer": ("pgbouncer", {}),
    "one": ("pgbaton", {}),
    "two": ("pgbaton", {"workers": 2}),
}


@pytest.fixture(scope="session")
def launched(postgres):
    databases = {
        "*": entry(postgres, dbname=None),
        "forced": entry(postgres, user=USER, password=PASSWORD, pool_size=3, reserve_pool=2),
        "sessions": entry(postgres, pool_mode="session", max_db_connections=7),
        "local": "port=1",
        **{f"db{number}": entry(postgres) for number in range(100)},
    }
    with starter() as start:
        started = {}

        def launch(name):
            if name not in started:
                program, keys = _LAUNCHES[name]
                users = {"watcher": "pool_mode=session max_user_connections=9"}
                started[name] = start(
                    program, databases, users=users, pool_mode="transaction", **keys
                )
            return started[name]

        yield launch


class Desk:
    """One test's view of a shared pooler: a console, and clients of an unused database."""

    def __init__(self, running, cleanup):
        self.running, self._cleanup = running, cleanup
        self.database = f"db{next(_numbers)}"
        self.admin = self.console()

    def console(self, *user):
        return self._cleanup.enter_context(self.running.console(*user))

    def connect(self, database=None, **keys):
        return self._cleanup.enter_context(self.running.connect(database or self.database, **keys))


@pytest.fixture
def desk_of(launched):
    with ExitStack() as cleanup:
        yield lambda name: Desk(launched(name), cleanup)


@pytest.fixture(params=_LAUNCHES)
def each(request, desk_of):
    """For what Debian's pgbouncer does too."""
    return desk_of(request.param)


@pytest.fixture(params=["one", "two"])
def ours(request, desk_of):
    return desk_of(request.param)
