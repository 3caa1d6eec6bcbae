import asyncio
import io
from contextlib import closing
from functools import partial

import asyncpg
import psycopg
import psycopg2
import pytest
import sqlalchemy
from sqlalchemy import orm

from tests.compat.moving import change_backend
from tests.support.waiting import wait_until


def first_value(connection, sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchone()[0]


@pytest.mark.parametrize("driver", [psycopg2, psycopg], ids=["psycopg2", "psycopg3"])
def test_psycopg_keeps_settings_and_a_held_cursor(dsn, driver):
    with closing(driver.connect(dsn, options="-c work_mem=7MB")) as connection:
        connection.autocommit = True
        value_of = partial(first_value, connection)
        connection.cursor().execute("SET TIME ZONE 'Asia/Tokyo'")
        connection.cursor().execute("SELECT set_config(%s, %s, false)", ("app.tenant", "o'neil"))
        with connection.cursor("held", withhold=True) as held:
            held.execute("SELECT generate_series(1, 20)")
            assert [held.fetchone()[0] for _ in range(20)] == list(range(1, 21))
        change_backend(value_of)
        assert value_of("SHOW app.tenant") == "o'neil"
        assert value_of("SHOW work_mem") == "7MB"
        assert value_of("SELECT now()").utcoffset().total_seconds() == 9 * 3600


def test_psycopg2_copies_into_a_temporary_table_and_hears_notifications(dsn, postgres):
    with closing(psycopg2.connect(dsn)) as connection:
        connection.autocommit = True
        cursor = connection.cursor()
        cursor.execute("CREATE TEMP TABLE staged (n int); LISTEN news")
        cursor.copy_from(io.StringIO("1\n2\n"), "staged")
        postgres.sql("NOTIFY news, 'hello'", "compat")
        wait_until(lambda: connection.poll() or connection.notifies)
        assert [notice.payload for notice in connection.notifies] == ["hello"]
        assert first_value(connection, "SELECT sum(n) FROM staged") == 3
        cursor.execute("DROP TABLE staged; UNLISTEN news")
        change_backend(partial(first_value, connection))


def test_psycopg3_pipelines_prepared_statements_under_its_role(dsn):
    with psycopg.connect(dsn, autocommit=True, prepare_threshold=0) as connection:
        connection.execute("SET ROLE pg_monitor")
        for _ in range(3):
            with connection.pipeline():
                sent = [connection.execute("SELECT %s, current_user", (n,)) for n in range(5)]
            assert [cursor.fetchone() for cursor in sent] == [(n, "pg_monitor") for n in range(5)]
            change_backend(partial(first_value, connection))


def test_asyncpg_resets_a_connection_of_its_own_pool(dsn):
    settings = {"app.tenant": "startup"}

    async def move(connection):
        first = await connection.fetchval("SELECT pg_backend_pid()")
        async with asyncio.timeout(15):
            while await connection.fetchval("SELECT pg_backend_pid()") == first:
                pass

    async def run():
        async with asyncpg.create_pool(
            dsn, min_size=1, max_size=1, server_settings=settings
        ) as own:
            for tenant in ("one", "two"):
                async with own.acquire() as connection:
                    current = await connection.prepare("SELECT current_setting($1)")
                    assert await current.fetchval("app.tenant") == "startup"
                    await connection.execute("SELECT set_config('app.tenant', $1, false)", tenant)
                    await move(connection)
                    assert await current.fetchval("app.tenant") == tenant
                    # Left for the reset query, which must unpin the backend for the next move.
                    assert await connection.fetchval("SELECT pg_try_advisory_lock(6)")

    asyncio.run(run())


@pytest.mark.parametrize("driver", ["psycopg2", "psycopg"])
def test_sqlalchemy_works_in_the_schema_set_on_connect(dsn, postgres, driver):
    class Base(orm.DeclarativeBase):
        pass

    class Item(Base):
        __tablename__ = "item"
        id: orm.Mapped[int] = orm.mapped_column(primary_key=True)

    postgres.sql(f"CREATE SCHEMA {driver}", "compat")
    engine = sqlalchemy.create_engine(dsn.replace("://", f"+{driver}://"), pool_pre_ping=True)

    @sqlalchemy.event.listens_for(engine, "connect", insert=True)
    def choose_schema(connection, _):
        connection.cursor().execute(f"SET search_path = {driver}")
        connection.commit()

    def value_of(sql):
        with engine.begin() as connection:
            return connection.scalar(sqlalchemy.text(sql))

    Base.metadata.create_all(engine)
    for _ in range(3):
        change_backend(value_of)
        with orm.Session(engine) as session, session.begin():
            session.add_all(Item() for _ in range(10))
    with orm.Session(engine) as session:
        streamed = sqlalchemy.select(Item.id).order_by(Item.id).execution_options(yield_per=7)
        assert list(session.scalars(streamed)) == list(range(1, 31))
    assert sqlalchemy.inspect(engine).get_table_names() == ["item"]
    engine.dispose()
    assert postgres.sql(f"SELECT count(*) FROM {driver}.item", "compat").strip() == "30"
