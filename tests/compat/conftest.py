"""A pool of three backends, which a rival keeps taking and leaving its own settings on."""

from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from threading import Event

import psycopg
import pytest

from tests.support.pooler import pool

DATABASES = ("compat", "compat_restored")
RIVAL_PACE_SECONDS = 0.002
RIVAL_STATE = "SELECT current_setting('app.tenant'), current_setting('search_path'), current_user"


@pytest.fixture(scope="session")
def small_pooler(postgres, session_pooler):
    for name in DATABASES:
        postgres.sql(f"CREATE DATABASE {name}")
    yield session_pooler({name: pool(postgres, size=3, server_database=name) for name in DATABASES})
    for name in DATABASES:
        postgres.sql(f"DROP DATABASE {name} WITH (FORCE)")


def take_backends(dsn, stop):
    """Hand over hand: take the backend that was freed last, then give up the one held."""
    with psycopg.connect(dsn) as left, psycopg.connect(dsn) as right:
        for hand in (left, right):
            hand.execute("SET app.tenant = 'rival'; SET search_path = rival")
            hand.commit()
        for taking, leaving in cycle([(left, right), (right, left)]):
            assert taking.execute(RIVAL_STATE).fetchone() == ("rival", "rival", "app")
            leaving.commit()
            if stop.wait(RIVAL_PACE_SECONDS):
                return


@pytest.fixture
def contested(small_pooler):
    """`contested(database)` starts the rival there, and returns the pool's address."""
    stop, rivals = Event(), []
    with ThreadPoolExecutor() as threads:

        def contest(database):
            dsn = small_pooler.dsn(database)
            rivals.append(threads.submit(take_backends, dsn, stop))
            return dsn

        yield contest
        stop.set()
        for rival in rivals:
            rival.result()


@pytest.fixture
def dsn(contested):
    return contested("compat")
