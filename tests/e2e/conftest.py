from contextlib import ExitStack

import pytest

from tests.support.differential import (
    EMPTY_NUMBERS,
    QUICK_LOGIN,
    Differential,
    Endpoint,
    environment_pools,
)
from tests.support.pooler import pool
from tests.support.tenants import Tenants


@pytest.fixture(scope="session")
def shared_pooler(postgres, session_pooler):
    pools = environment_pools(postgres) | {
        "single": pool(postgres, 1, user=QUICK_LOGIN),
        "single_session": pool(postgres, 1, "session", user=QUICK_LOGIN),
        "single_statement": pool(postgres, 1, "statement", user=QUICK_LOGIN),
        "three": pool(postgres, 3, application_name="pool_of_three"),
    }
    return session_pooler(pools, query_wait_timeout=10_000)


@pytest.fixture
def connect(shared_pooler):
    """`connect("single")` is a logged-in wire client of that pool, closed after the test."""
    with ExitStack() as cleanup:

        def open_client(database, server=shared_pooler, **parameters):
            return cleanup.enter_context(Endpoint(server, database)).connect(**parameters)

        yield open_client


@pytest.fixture(scope="module")
def observer(postgres):
    """A direct connection, for setting tests up and seeing what really happened."""
    with Endpoint(postgres, "postgres") as direct:
        yield direct.connect()


@pytest.fixture(scope="module")
def differential(postgres, shared_pooler, observer):
    return Differential(postgres, shared_pooler, observer)


@pytest.fixture
def numbers(observer):
    """An empty table `numbers (n int)`. Call the fixture for its committed contents."""
    observer.must(EMPTY_NUMBERS)
    return lambda: [int(n) for (n,) in observer.must("SELECT n FROM numbers ORDER BY n").rows]


@pytest.fixture
def tenants(postgres, observer, pooler):
    with Tenants(postgres, observer, pooler) as started:
        yield started
    assert not started.went_over_the_ceiling()
