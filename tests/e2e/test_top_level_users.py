"""Users who are listed once for every database, the wildcard pool and forced roles."""

import psycopg
import pytest

from tests.support.pooler import pool

PASSWORD = "secret"


def entry(postgres, **keys):
    return pool(postgres, users=[], **{"default_pool_size": 2, **keys})


def connect(running, database, user, password=PASSWORD, **options):
    where = {"host": running.host, "port": running.port, "dbname": database}
    return psycopg.connect(**where, user=user, password=password, autocommit=True, **options)


def ask(*login, sql="SELECT current_user"):
    with connect(*login) as connection:
        return connection.execute(sql).fetchone()[0]


def refused(*login, text="password authentication failed"):
    with pytest.raises(psycopg.OperationalError, match=text):
        ask(*login)


def test_basic(postgres, pooler):
    running = pooler(
        {
            "a": entry(postgres),
            "f": entry(postgres, server_username="postgres"),
            "*": entry(postgres, server_database=None),
        },
        users={"app": {"password": PASSWORD}},
    )
    assert ask(running, "a", "app") == "app"
    assert ask(running, "f", "app") == "postgres"
    assert ask(running, "template1", "app", sql="SELECT current_database()") == "template1"
    refused(running, "f", "postgres")
    refused(running, "a", "app", "no")
