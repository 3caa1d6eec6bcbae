"""A pgbouncer.ini gives clients what PgBouncer gives them."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from pgbaton.admin.compat.pgbouncer.config.keys import KEYS
from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support import frontend
from tests.support.client import WireClient, md5_hash
from tests.support.namespaces import Namespace
from tests.support.pgbouncer import PASSWORDS, PROGRAMS, entry, show
from tests.support.waiting import wait_until

TUTORIAL_INI = """\
# /etc/pgbouncer/pgbouncer.ini
[databases]
myapp = host=127.0.0.1 port=5432 dbname=myapp
[pgbouncer]
listen_addr = 0.0.0.0
listen_port = 6432
auth_type = md5
auth_file = /etc/pgbouncer/userlist.txt
# Pool settings
pool_mode = transaction
default_pool_size = 25
max_client_conn = 1000
min_pool_size = 5
# Timeouts
server_idle_timeout = 600
client_idle_timeout = 0
query_timeout = 30
"""
TUTORIAL_USERS = '# /etc/pgbouncer/userlist.txt\n"app_user" "md5hash_of_password"\n'


@pytest.fixture(scope="module")
def roles(postgres):
    postgres.sql(
        "SET password_encryption = md5;"
        "CREATE ROLE ini_asker LOGIN SUPERUSER PASSWORD 'asks' IN ROLE auth_md5;"
        "CREATE ROLE ini_found LOGIN PASSWORD 'found' IN ROLE auth_md5;"
        "CREATE ROLE ini_forced LOGIN PASSWORD 'forced' IN ROLE auth_md5"
    )
    return {"ini_asker": md5_hash("ini_asker", "asks"), "ini_forced": "forced", "blank": ""}


@pytest.fixture(scope="module", params=PROGRAMS)
def running(request, module_on_ini, postgres, roles):
    databases = {
        "shop": entry(postgres, timezone="Asia/Tokyo", auth_user="ini_asker"),
        "forced": entry(postgres, user="ini_forced", connect_query="'SET a.b = ''it''''s'''"),
        "listed": entry(postgres, host="127.0.0.1,127.0.0.1"),
        "*": entry(postgres, dbname=None),
    }
    return module_on_ini(
        request.param,
        databases,
        users={"ini_asker": "pool_mode=statement"},
        passwords=PASSWORDS | roles,
        pool_mode="transaction",
        pkt_buf=8192,
    )


@pytest.mark.parametrize(
    ("database", "sql", "expected"),
    [
        ("shop", "SHOW timezone", "Asia/Tokyo"),
        ("forced", "SELECT current_user || current_setting('a.b')", "ini_forcedit's"),
        ("listed", "SELECT current_user", "app"),
        ("template1", "SELECT current_database()", "template1"),
    ],
)
def test_entries_lead_to_the_same_place(running, database, sql, expected):
    with running.connect(database) as client:
        assert client.value(sql) == expected


def test_an_auth_user_with_a_hash_in_the_list_finds_others(running):
    client = running.connect("shop", "ini_found", "found")
    assert client.value("SELECT current_user") == "ini_found"


def test_the_console_looks_its_users_up_where_auth_dbname_says(on_ini, postgres, roles):
    running = on_ini(
        "pgbaton",
        {"shop": entry(postgres)},
        passwords=roles,
        auth_user="ini_asker",
        auth_dbname="shop",
        stats_users="ini_found",
    )
    assert running.connect("pgbouncer", "ini_found", "wrong").greeting.sqlstates
    assert show(running.connect("pgbouncer", "ini_found", "found"), "DATABASES", name="shop")


def test_a_user_s_settings_beat_the_general_ones(running):
    client = running.connect("listed", "ini_asker", "asks")
    client.send(frontend.query("BEGIN"))
    assert "statement pooling" in client.read_until("E")[-1].fields["M"]


@pytest.mark.parametrize(
    ("database", "user", "password"),
    [
        ("forced", "app", "wrong"),
        ("forced", "blank", ""),
        ("forced", "ini_found", "found"),
        ("pgbouncer", "admin", "admin"),
        ("pgbaton", "admin", "admin"),
    ],
)
def test_the_same_logins_are_refused(running, database, user, password):
    assert running.connect(database, user, password).greeting.sqlstates


def test_a_reload_reads_the_user_list_and_says_only_new_notes(running):
    with (running.folder / "userlist.txt").open("a") as file:
        file.write('"late" "comer"\n')
    running.sections["pgbouncer"]["sbuf_loopcnt"] = 7
    running.write_config()
    running.process.send_signal(signal.SIGHUP)
    wait_until(lambda: not running.connect("forced", "late", "comer").greeting.sqlstates)
    if running.program == "pgbaton":
        wait_until(lambda: "sbuf_loopcnt: has no effect" in running.log)
        assert running.log.count("pkt_buf: has no effect") == 1


def test_every_key_of_the_installed_pgbouncer_is_known(on_ini):
    rows = show(on_ini("pgbouncer", {}).console(), "CONFIG")
    assert {row["key"] for row in rows} <= set(KEYS)


def _listens():
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", 6432)) == 0


def test_a_tutorial_s_files_run_at_their_own_paths_and_ports(tmp_path):
    if os.geteuid() != 0 or not os.path.isdir("/etc/pgbouncer"):
        pytest.skip("needs root for namespaces, and /etc/pgbouncer to mount over")
    # The machine's /tmp is shared, so the Unix socket is turned off.
    (tmp_path / "pgbouncer.ini").write_text(TUTORIAL_INI + "unix_socket_dir =\n")
    (tmp_path / "userlist.txt").write_text(TUTORIAL_USERS)
    script = 'mount --bind "$1" /etc/pgbouncer && exec "$2" run /etc/pgbouncer/pgbouncer.ini'
    program = Path(sys.executable).with_name("pgbaton")
    with ExitStack() as stack:
        network = Namespace("127.0.0.1")
        stack.callback(os.close, network.descriptor)
        stack.enter_context(network.entered())
        postgres = ScratchPostgres(hba=["host myapp all all scram-sha-256"])
        postgres.port = 5432
        stack.enter_context(postgres).sql(
            "CREATE DATABASE myapp; CREATE ROLE app_user LOGIN PASSWORD 'md5hash_of_password'"
        )
        command = ["unshare", "--mount", "sh", "-c", script, "sh", tmp_path, program]
        pooler = stack.enter_context(subprocess.Popen(command))
        stack.callback(pooler.kill)
        wait_until(lambda: pooler.poll() is not None or _listens(), patience=60)
        client = stack.enter_context(WireClient("127.0.0.1", 6432))
        client.log_in("myapp", "app_user", "md5hash_of_password")
        assert client.value("SELECT current_user || current_database()") == "app_usermyapp"
        backends = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'app_user'"
        wait_until(lambda: client.value(backends) == "5")
