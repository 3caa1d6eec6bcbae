"""Real programs and drivers, with more connections than backends."""

import asyncio
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import asyncpg
import psycopg
import pytest

from tests.support.activity import LONG_QUERY, wait_for_event


@pytest.fixture
def dsn(shared_pooler):
    return shared_pooler.dsn("three")


@pytest.fixture
def tool(postgres, dsn):
    def run(name, *arguments, script=None):
        done = subprocess.run(
            [postgres.binary(name), *arguments, dsn],
            input=script,
            capture_output=True,
            text=True,
            env={key: value for key, value in os.environ.items() if not key.startswith("PG")},
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture
def with_asyncpg(dsn):
    """Run `use(connection, number)` on eight connections at once."""

    async def connected(use, number):
        connection = await asyncpg.connect(dsn)
        try:
            await use(connection, number)
        finally:
            await connection.close()

    async def together(use):
        await asyncio.gather(*(connected(use, number) for number in range(8)))

    return lambda use: asyncio.run(together(use))


def test_psql(tool, numbers):
    script = "COPY numbers FROM STDIN;\n1\n2\n\\.\nSELECT sum(n) FROM numbers;\n\\d numbers\n"
    output = tool("psql", "-XAtq", "-v", "ON_ERROR_STOP=1", script=script)
    assert output.splitlines() == ["3", "n|integer|||"]
    assert numbers() == [1, 2]


@pytest.mark.parametrize("protocol", ["simple", "extended", "prepared"])
def test_pgbench(tool, numbers, protocol):
    script = "BEGIN;\nINSERT INTO numbers VALUES (:client_id);\nSELECT 1;\nEND;\n"
    # A thread each: pgbench prepares synchronously, stalling the thread's other clients.
    tool("pgbench", "-n", "-f-", "-c10", "-j10", "-t30", "-M", protocol, script=script)
    assert numbers() == sorted([*range(10)] * 30)


def test_psycopg_prepares_and_deallocates(dsn):
    def work(number):
        with psycopg.connect(dsn, prepare_threshold=0) as connection:
            connection.prepared_max = 2
            for step in range(20):
                row = connection.execute(f"SELECT %s::int + {step % 4}", [number]).fetchone()
                assert row == (number + step % 4,)
                connection.rollback() if step % 7 == 0 else connection.commit()

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(work, range(8)))


def test_psycopg_pipeline_recovers_from_an_error(dsn, numbers):
    insert = "INSERT INTO numbers VALUES (6 / %s)"
    with psycopg.connect(dsn, autocommit=True) as connection:
        with pytest.raises(psycopg.errors.DivisionByZero), connection.pipeline():
            connection.cursor().executemany(insert, [[6], [0], [6]])
        with connection.pipeline():
            connection.cursor().executemany(insert, [[1], [2], [3]])
    assert numbers() == [2, 3, 6]


def test_psycopg_copy_and_server_side_cursor(dsn, numbers):
    with psycopg.connect(dsn) as connection:
        with connection.cursor().copy("COPY numbers FROM STDIN") as copy:
            for number in range(5000):
                copy.write_row([number])
        connection.commit()
        with connection.cursor().copy("COPY numbers TO STDOUT") as copy:
            assert [int(n) for (n,) in copy.rows()] == numbers() == list(range(5000))
        with connection.cursor("paged") as cursor:
            assert sum(1 for _ in cursor.execute("SELECT n FROM numbers")) == 5000


def test_psycopg_cancel(shared_pooler, observer):
    with psycopg.connect(shared_pooler.dsn("single")) as connection, ThreadPoolExecutor() as thread:
        (pid,) = connection.execute("SELECT pg_backend_pid()").fetchone()
        running = thread.submit(connection.execute, LONG_QUERY)
        wait_for_event(observer, pid, "PgSleep")
        connection.cancel_safe()
        assert isinstance(running.exception(), psycopg.errors.QueryCanceled)


def test_psycopg_asking_for_the_latest_protocol(dsn):
    with psycopg.connect(dsn, max_protocol_version="latest") as connection:
        assert connection.execute("SELECT 1").fetchone() == (1,)


def test_asyncpg_statement_cache(with_asyncpg):
    async def use(connection, number):
        statement = await connection.prepare("SELECT $1::int * 2")
        for step in range(20):
            assert await statement.fetchval(step) == step * 2
            assert await connection.fetchval("SELECT $1::int[]", [number, step]) == [number, step]

    with_asyncpg(use)


def test_asyncpg_cursors(with_asyncpg):
    async def use(connection, number):
        async with connection.transaction():
            cursor = connection.cursor("SELECT generate_series($1::int, 99)", number, prefetch=7)
            assert [n async for (n,) in cursor] == list(range(number, 100))

    with_asyncpg(use)


def test_asyncpg_copy_and_executemany(with_asyncpg, numbers):
    async def use(connection, number):
        await connection.copy_records_to_table("numbers", records=[(number,)] * 50)
        await connection.executemany("INSERT INTO numbers VALUES ($1)", [(number,)] * 50)

    with_asyncpg(use)
    assert numbers() == sorted([*range(8)] * 100)


def test_asyncpg_timeout_cancels_running_and_queued_queries(with_asyncpg):
    async def use(connection, number):
        with pytest.raises(TimeoutError):
            await connection.execute("SELECT pg_sleep(1)", timeout=0.1)
        assert await connection.fetchval("SELECT $1::int", number) == number

    with_asyncpg(use)


def test_asyncpg_recovers_after_a_migration(dsn, observer, numbers):
    async def use():
        connection = await asyncpg.connect(dsn)
        await connection.execute("INSERT INTO numbers VALUES (1)")
        assert tuple(await connection.fetchrow("SELECT * FROM numbers")) == (1,)
        observer.must("ALTER TABLE numbers ADD word text DEFAULT 'one'")
        assert tuple(await connection.fetchrow("SELECT * FROM numbers")) == (1, "one")
        await connection.close()

    asyncio.run(use())
