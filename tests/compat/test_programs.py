import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.pooler import PASSWORD, USER

HERE = Path(__file__).parent
JDBC_JAR = Path("/usr/share/java/postgresql.jar")
# The function sorts before its table, so the restore depends on check_function_bodies = off.
DUMPED = """
    CREATE SCHEMA shop;
    CREATE TYPE shop.size AS ENUM ('small', 'large');
    CREATE TABLE shop.item (id serial PRIMARY KEY, name text, size shop.size, weight float8);
    INSERT INTO shop.item (name, size, weight)
        SELECT E'caf\\u00e9\\t' || n, 'large', n / 7.0 FROM generate_series(1, 2000) n;
    CREATE FUNCTION shop.items() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM shop.item';
    CREATE VIEW shop.heavy AS SELECT name FROM shop.item WHERE weight > 100;
"""


def run(*command, stdin=None):
    done = subprocess.run(
        command, input=stdin, capture_output=True, timeout=60, cwd=HERE.parent.parent
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_django_migrates_and_reads_a_server_side_cursor(dsn, postgres):
    postgres.sql("CREATE SCHEMA django", "compat")
    run(sys.executable, "-m", "tests.compat.django_site", dsn)
    assert postgres.sql("SELECT count(*) FROM django.auth_user", "compat").strip() == "100"


@pytest.mark.skipif(
    not (shutil.which("javac") and JDBC_JAR.exists()),
    reason="needs a JDK and libpostgresql-jdbc-java",
)
def test_pgjdbc_runs_batches_large_objects_and_a_console_query(dsn, small_pooler, postgres):
    postgres.sql("CREATE SCHEMA jdbc CREATE TABLE item (n int) CREATE TABLE file (o oid)", "compat")
    url = f"jdbc:postgresql://{small_pooler.host}:{small_pooler.port}/"
    java = ("java", "-XX:TieredStopAtLevel=1", "-cp", JDBC_JAR)
    assert run(*java, HERE / "JdbcClient.java", url, USER, PASSWORD).decode().splitlines() == [
        f"sum {sum(range(901))}",
        "large object intact true",
        "repeatable read",
        "mode transaction",
    ]


@pytest.mark.skipif(
    not (shutil.which("node") and (HERE / "node_modules/pg").exists()),
    reason="needs Node.js and the driver that `make test` installs with npm",
)
def test_node_postgres_keeps_settings_named_statements_and_listens(dsn):
    assert run("node", HERE / "node_client.js", dsn) == b"hello\n"


def test_a_dump_restored_through_the_pool_equals_the_original(
    dsn, contested, small_pooler, postgres
):
    def dump(address, *options):
        return run(postgres.binary("pg_dump"), "--schema=shop", *options, address)

    def direct_dump(database):
        script = dump(f"postgresql://{USER}@{postgres.host}:{postgres.port}/{database}")
        return re.sub(rb"\\(un)?restrict \w+", b"", script)  # A random key in each dump.

    postgres.sql(DUMPED, "compat")
    archive = dump(dsn, "--format=custom")
    target = contested("compat_restored")
    run(postgres.binary("pg_restore"), "--exit-on-error", "--dbname", target, stdin=archive)
    assert direct_dump("compat_restored") == direct_dump("compat")
    assert "untracked state" not in small_pooler.log
