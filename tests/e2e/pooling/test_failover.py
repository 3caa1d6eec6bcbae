"""A real primary and its standby, and replication connections."""

import os
import subprocess

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres, free_port
from tests.support import frontend
from tests.support.client import WireClient
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until


class Standby(ScratchPostgres):
    """Copied through a pooler, and streaming through it."""

    def __init__(self, running):
        super().__init__()
        self._source = f"host={running.host} port={running.port} user={USER} password={PASSWORD}"

    def _create_cluster(self):
        if self._account is not None:
            os.chown(self.socket_dir, self._account.pw_uid, self._account.pw_gid)
        options = ["-R", "--no-sync", "-c", "fast", "-d", self._source, "-D", self._data]
        command = [self.binary("pg_basebackup"), *options]
        subprocess.run(command, check=True, timeout=60, **self._as_server_user())
        self._write_configuration()


def log_in(running, database, **parameters):
    client = WireClient(running.host, running.port)
    client.log_in(database, USER, PASSWORD, **parameters)
    return client


def test_pool_follows_a_promotion_and_leaves_a_demoted_primary(pooler):
    user = {"server_username": "postgres"}
    with ScratchPostgres() as primary:
        source = pooler({"replication": pool(primary, user=user)})
        with Standby(source) as standby:
            primary.sql("CREATE TABLE t (n int)")
            wait_until(lambda: standby.sql("SELECT to_regclass('t')") == "t")
            hosts = f"127.0.0.1:{standby.port},localhost:{primary.port}"
            entry = pool(primary, user=user, server_host=hosts, target_session_attrs="read-write")
            running = pooler({"db": entry}, server_role_check_interval=50, query_wait_timeout=15000)
            with log_in(running, "db") as client:
                assert client.value("SHOW port") == str(primary.port)
                client.must("BEGIN; INSERT INTO t VALUES (1)")
                primary.stop()
                assert client.read().kind == "E"
            with log_in(running, "db") as client:
                client.send(frontend.query("INSERT INTO t VALUES (2) RETURNING inet_server_port()"))
                wait_until(lambda: "Connection refused" in running.log)
                standby.sql("SELECT pg_promote(false)")
                assert client.replies().value == str(standby.port)
                assert standby.sql("TABLE t") == "2"

                standby.sql(
                    "ALTER SYSTEM SET default_transaction_read_only = on; SELECT pg_reload_conf()"
                )
                wait_until(lambda: "the server is read-only" in running.log)
                primary.start()
                assert client.value("SHOW port") == str(primary.port)


def test_final_error_names_each_cause_and_incurable_ones_do_not_wait(postgres, pooler):
    hosts = f"127.0.0.1:{free_port()},127.0.0.1"
    pools = {
        "away": pool(postgres, server_host=hosts, target_session_attrs="standby"),
        "misnamed": pool(postgres, server_database="absent"),
    }
    running = pooler(pools, query_wait_timeout=1000)
    with log_in(running, "away") as away, log_in(running, "misnamed") as misnamed:
        for cause in ("query_wait_timeout", "refused", "not a standby"):
            assert cause in away.greeting.error["M"]
        assert '"absent" does not exist' in misnamed.greeting.error["M"]
        assert "query_wait_timeout" not in misnamed.greeting.error["M"]


def test_logical_replication_is_bounded_cancellable_and_outside_the_pool(postgres, pooler):
    running = pooler({"db": pool(postgres)}, max_replication_connections=1)

    def is_admitted():
        with log_in(running, "db", replication="database") as another:
            return another.greeting[-1].kind == "Z"

    with log_in(running, "db") as holder, log_in(running, "db", replication="database") as client:
        holder.hold_backend()
        assert client.must("IDENTIFY_SYSTEM").kinds == "TDCZ"
        assert not is_admitted()
        pid = client.backend_pid()
        client.send(frontend.query("SELECT pg_sleep(60)"))
        waiting = f"SELECT wait_event FROM pg_stat_activity WHERE pid = {pid}"
        wait_until(lambda: postgres.sql(waiting) == "PgSleep")
        client.cancel()
        assert client.replies().sqlstates == ["57014"]

        before = running.memory("VmHWM")
        client.send(frontend.query("SELECT repeat('x', 1000) FROM generate_series(1, 200000)"))
        wait_until(lambda: postgres.sql(waiting) == "ClientWrite")
        assert running.memory("VmHWM") - before < 8 << 20
    wait_until(is_admitted)
