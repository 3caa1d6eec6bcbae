import pytest

from pgbaton.protocol.sql import effects
from pgbaton.protocol.sql.scan import effects_of


@pytest.mark.parametrize(
    ("sql", "needed"),
    [
        (b"DROP DATABASE Shop", {b"shop"}),
        (b'/* x */ drop database if exists "Shop" WITH (FORCE)', {b"Shop"}),
        (b"ALTER DATABASE shop RENAME TO store", {b"shop"}),
        (b"ALTER DATABASE shop SET TABLESPACE fast", {b"shop"}),
        (b"CREATE DATABASE template TEMPLATE shop OWNER app", {b"shop"}),
        (b"CREATE DATABASE copy WITH TEMPLATE = 'shop'", {b"shop"}),
        (b"ALTER DATABASE shop SET work_mem = 1000", set()),
        (b"CREATE DATABASE shop", set()),
        (b"DROP DATABASE", set()),
        (b"SELECT 1; REVOKE staff FROM app", set()),
        (b"DO $$BEGIN EXECUTE 'ALTER ROLE app NOLOGIN'; END$$", set()),
    ],
)
def test_statements_about_roles_and_databases_are_seen(sql, needed):
    found = effects_of(sql)
    assert found.flags & effects.LOGINS
    assert found.databases_needed == needed


@pytest.mark.parametrize("sql", [b"ALTER TABLE role ADD password text", b"SELECT 'DROP ROLE x'"])
def test_other_statements_change_no_login(sql):
    found = effects_of(sql)
    assert not (found and found.flags & (effects.LOGINS | effects.PASSWORDS))
