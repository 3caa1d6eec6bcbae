"""Who gets into the `pgbouncer` database, and as what."""

import os
import subprocess
from urllib.request import urlopen

from prometheus_client.parser import text_string_to_metric_families

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.client import WireClient
from tests.support.console import edit_config
from tests.support.frontend import message
from tests.support.pgbouncer import ADMIN, WATCHER, entry, show
from tests.support.pgbouncer_log import logged, named
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until


def role(client):
    assert client.must("SHOW VERSION").rows
    return "stats" if client.query("SHOW FDS").sqlstates else "admin"


def test_only_listed_users_with_their_passwords_get_in(each):
    assert (role(each.admin), role(each.console(WATCHER))) == ("admin", "stats")
    error = each.connect("pgbouncer").greeting.error
    assert (error["C"], error["M"]) == ("08P01", "not allowed")
    for user, password in ((ADMIN, "wrong"), ("admin", "admin"), ("pgbouncer", "")):
        assert each.connect("pgbouncer", user=user, password=password).greeting.sqlstates


def test_arrivals_and_departures_are_logged_like_any_clients(each):
    polite, abrupt = each.console(), each.console()
    first, second = (named(client, "pgbouncer", ADMIN) for client in (polite, abrupt))
    logged(each.running, f"LOG {first} login attempt: db=pgbouncer user={ADMIN} tls=no.*")
    polite.socket.sendall(message("X"))
    abrupt.close()
    logged(each.running, rf"LOG {first} closing because: client close request \(age=\d+s\)")
    logged(each.running, rf"LOG {second} closing because: client unexpected eof \(age=\d+s\)")


def test_the_poolers_own_account_needs_no_password_on_the_unix_socket(ours):
    client = ours.connect("pgbouncer", user="pgbouncer", unix=True)
    assert role(client) == "admin"
    (row,) = show(client, "CLIENTS", user="pgbouncer")
    assert (row["addr"], row["remote_pid"]) == ("unix", str(os.getpid()))
    assert ours.connect(user="pgbouncer", unix=True).greeting.sqlstates
    assert ours.connect("pgbouncer", user=ADMIN, password="x", unix=True).greeting.sqlstates


def test_a_change_of_the_lists_reaches_open_connections(ours):
    watcher = ours.console(WATCHER)
    ours.admin.must(f"SET admin_users = '{ADMIN}, {WATCHER}'")
    assert role(watcher) == "admin"
    ours.admin.must("RELOAD; SET stats_users = ''")
    watcher.socket.sendall(b"Q\0\0\0\x0fSHOW LISTS\0")
    assert watcher.read_until_closed().sqlstates
    ours.admin.must("RELOAD")


def test_under_auth_type_any_a_stranger_may_only_look(ours):
    ours.admin.must("SET auth_type = any")
    try:
        assert role(ours.connect("pgbouncer", user="stranger")) == "stats"
        assert role(ours.connect("pgbouncer", user=ADMIN, password="x")) == "admin"
    finally:
        ours.admin.must("RELOAD")


def test_a_native_pool_keeps_the_name_until_it_is_removed(pooler, postgres):
    running = pooler(
        {"pgbouncer": pool(postgres), "shop": pool(postgres, 4)},
        users={WATCHER: {"password": "seen"}},
        stats_users=[WATCHER],
    )

    def log_in(database, user, password):
        client = WireClient(running.host, running.port)
        client.log_in(database, user, password)
        return client

    with log_in("pgbouncer", USER, PASSWORD) as client:
        assert client.value("SELECT 1 + 1") == "2"
    with log_in("pgbouncer", "admin", "admin") as client:
        assert client.greeting.sqlstates
    edit_config(running, lambda tree: tree["pools"].pop("pgbouncer"))
    with log_in("pgbaton", "admin", "admin") as client:
        client.must("RELOAD")
    with log_in("pgbouncer", WATCHER, "seen") as client:
        assert role(client) == "stats"
        assert show(client, "DATABASES", name="shop", pool_size="4", pool_mode="transaction")
        assert show(client, "CONFIG", key="admin_password", value="********")
    with log_in("pgbouncer", "admin", "admin") as client:
        assert "pgbouncer.ini" in client.query("SET pool_mode = session").error["D"]


def test_debians_exporter_scrapes_the_console(on_ini, postgres, tmp_path):
    """It reads two columns that PgBouncer has since renamed."""
    databases = {"shop": entry(postgres, reserve_pool_size=3)}
    running = on_ini("pgbaton", databases, console_legacy_columns=1)
    running.connect("shop").must("SELECT 1")
    port, log = free_port(), tmp_path / "exporter.log"
    command = ["prometheus-pgbouncer-exporter", "--host=127.0.0.1", f"--port={port}"]
    command += [f"--pgbouncer-host={running.folder}", f"--pgbouncer-port={running.port}"]
    with log.open("wb") as output, subprocess.Popen(command, stderr=output) as exporter:
        try:
            wait_until(lambda: "on port" in log.read_text() or exporter.poll() is not None)
            assert exporter.poll() is None, log.read_text()
            with urlopen(f"http://127.0.0.1:{port}/metrics", timeout=15) as page:
                families = list(text_string_to_metric_families(page.read().decode()))
        finally:
            exporter.kill()
    samples = [sample for family in families for sample in family.samples]
    values = {(each.name, each.labels.get("database")): each.value for each in samples}
    assert values["pgbouncer_requests_total", "shop"] == 1
    assert values["pgbouncer_active_clients", "shop"] == 1
    assert values["pgbouncer_reserve_pool", "postgres"] == 3
    assert values["pgbouncer_used_servers", None] == 1
    assert "Traceback" not in log.read_text()
