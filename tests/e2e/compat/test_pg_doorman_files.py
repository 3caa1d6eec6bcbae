"""A running pooler and an included file in pg_doorman's style."""

import hashlib

import psycopg
import pytest

from tests.support.console import Operator
from tests.support.pooler import USER

FILE = """
[general]
worker_threads = 4
{more}

[pools.shop]
server_port = {port}
server_database = "postgres"
pool_mode = "Transaction"

[pools.shop.users.0]
username = "{user}"
password = "md5{digest}"
pool_size = {size}
"""


@pytest.mark.parametrize("workers", [1, 2])
def test_idle_keys_are_noted_once_and_a_blocking_one_fails_the_reload(
    postgres, pooler, tmp_path, workers
):
    def write(size, more=""):
        digest = hashlib.md5(f"word{USER}".encode()).hexdigest()
        fields = {"port": postgres.port, "user": USER, "digest": digest}
        included.write_text(FILE.format(size=size, more=more, **fields))

    included = tmp_path / "pools.toml"
    write(2)
    running = pooler({}, workers=workers, include={"files": [str(included)]})
    with psycopg.connect(running.dsn("shop", password="word")) as client:
        assert client.execute("SELECT 1").fetchone() == (1,)
    with Operator(running) as admin:
        write(3, 'fallback_cooldown = "30s"')
        admin.must("RELOAD")
        admin.must("RELOAD")
        write(4, 'patroni_api_urls = ["http://patroni.invalid:8008"]')
        assert "pools.toml:4: general.patroni_api_urls" in str(admin.query("RELOAD").error)
        assert admin.figure("POOLS", "pool_size") == 3
    assert running.log.count("general.worker_threads has no effect") == 1
    assert running.log.count("general.fallback_cooldown is not supported") == 1
