"""Rare logins that PostgreSQL accepts, with a direct connection as the judge."""

import hashlib

import pytest

from tests.support import frontend
from tests.support.client import WireClient
from tests.support.pooler import USER, pool

pytestmark = pytest.mark.every_postgres

SHOWN = (
    "SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) FROM pg_settings"
    " WHERE name ~* '^(enable_|debug_print|log_.*_stats|log_statement$|log_min_messages)'"
    " OR name IN ('work_mem', 'DateStyle', 'allow_system_table_mods')"
)
PASSWORDS = {"long": b"p\xc3\xa9" * 500, "latin": b"caf\xe9"}


@pytest.fixture(scope="module")
def running(postgres, module_pooler):
    users = [{"username": USER, "password": "unused", "pool_size": 1}]
    for name, password in PASSWORDS.items():
        secret = "md5" + hashlib.md5(password + name.encode()).hexdigest()
        users.append(
            {"username": name, "password": secret, "server_username": USER, "pool_size": 1}
        )
    hba = {"content": f"host all {USER} all trust\nhost all all all password"}
    return module_pooler({"postgres": pool(postgres) | {"users": users}}, pg_hba=hba)


def outcome(server, **parameters):
    with WireClient(server.host, server.port) as client:
        greeting = client.log_in("postgres", USER, "", **parameters)
        return greeting.sqlstates or client.value(SHOWN)


@pytest.mark.parametrize(
    "options",
    [
        "-S 2048",
        "-S2048 -c work_mem=3MB -e",
        "-eOS 512",
        "-ec enable_sort=off",
        "-fs -f i -fo -fb -ft -fn -fm -fh",
        "-tpa -t planner -te",
        "-d 0",
        "-d2",
        "-E -j -D /nowhere -r file -v 1",
        "-c datestyle=German -c datestyle=SQL",
        "-c datestyle=SQL,DMY -c datestyle=YMD",
        "-S",
        "-S lots",
        "-fx",
        "-tp",
        "-Z",
        "-B 100",
        "-F",
        "-",
    ],
)
def test_switches_in_options_mean_what_they_do_directly(running, postgres, options):
    assert outcome(running, options=options) == outcome(postgres, options=options)


def test_a_drivers_date_format_keeps_the_order_from_options(running, postgres):
    parameters = {"options": "-e", "DateStyle": "ISO"}
    assert outcome(running, **parameters) == outcome(postgres, **parameters)


@pytest.mark.parametrize("user", PASSWORDS)
@pytest.mark.parametrize(("suffix", "sqlstates"), [(b"", []), (b"\xff", ["28P01"])])
def test_a_clear_text_password_may_be_long_or_in_any_encoding(running, user, suffix, sqlstates):
    with WireClient(running.host, running.port) as client:
        parameters = {"user": user, "database": "postgres"}
        client.socket.sendall(frontend.startup(parameters, frontend.PROTOCOL_3_0))
        assert client.read().kind == "R"
        client.socket.sendall(frontend.message("p", PASSWORDS[user] + suffix + b"\0"))
        assert client.read_until("ZE").sqlstates == sqlstates
