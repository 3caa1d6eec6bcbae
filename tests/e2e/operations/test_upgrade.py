"""UPGRADE and SIGUSR2, as clients and PostgreSQL see them."""

import errno
import os
import re
import select
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import urlopen

import psycopg
import pytest

from pgbaton import actors
from pgbaton.actors.runtime.base.processes import is_running
from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.activity import LONG_QUERY, backends
from tests.support.certificates import Authority
from tests.support.client import WireClient
from tests.support.console import Operator, edit_config
from tests.support.frontend import SYNC, parse, query, run
from tests.support.pooler import PASSWORD, pool
from tests.support.waiting import wait_until

pytestmark = pytest.mark.timeout(120)

RELEASE = "c50ef4e"  # The oldest that a running pooler can be upgraded from.


@pytest.fixture
def upgradable(postgres, observer, pooler):
    """A pool `db` whose role PostgreSQL itself limits to `size`: the pool's, or its cap's."""
    with ExitStack() as cleanup:

        def stop_successors(running):
            for pid in filter(is_running, running.successors()):
                os.kill(pid, signal.SIGTERM)
                wait_until(lambda pid=pid: not is_running(pid), "the successor to stop")
            assert "too many connections" not in running.log

        def start(size, capped=False, **general):
            role = f"upgraded_{os.urandom(4).hex()}"
            observer.must(
                f"CREATE ROLE {role} LOGIN CONNECTION LIMIT {size} PASSWORD '{PASSWORD}'"
                " IN ROLE auth_scram"
            )
            # With only the verifier, a process needs the ClientKey that a login revealed.
            verifier = observer.value(f"SELECT rolpassword FROM pg_authid WHERE rolname = '{role}'")
            user = {"username": role, "password": verifier}
            general["query_wait_timeout"] = 60_000
            cap = {"max_db_connections": size} if capped else {}
            running = pooler({"db": pool(postgres, size + 4 * capped, user=user, **cap)}, **general)
            running.role, running.url = role, running.dsn("db", role)
            cleanup.callback(stop_successors, running)
            return running

        yield start


@contextmanager
def client_of(running, **parameters):
    with WireClient(running.host, running.port) as client:
        client.log_in("db", running.role, PASSWORD, **parameters)
        yield client


def command(running, text):
    with Operator(running) as operator:
        operator.socket.settimeout(60)
        return operator.query(text)


def upgrade(running):
    replies = command(running, "UPGRADE")
    assert not replies.sqlstates, replies.error


def test_a_moved_client_keeps_a_value_that_it_set_over_a_login_trigger(
    postgres, observer, upgradable
):
    running, triggered = upgradable(1), int(observer.value("SHOW server_version_num")) >= 170000
    with ExitStack() as cleanup:
        if triggered:
            observer.must(
                f"""CREATE FUNCTION zone() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN
                    IF session_user = '{running.role}' THEN SET TIME ZONE 'Europe/Rome'; END IF;
                END$$; CREATE EVENT TRIGGER zone ON login EXECUTE FUNCTION zone()"""
            )
            cleanup.callback(observer.must, "DROP FUNCTION zone CASCADE")
        setter, silent = (
            cleanup.enter_context(client_of(running, TimeZone="Asia/Tokyo")) for _ in range(2)
        )
        setter.must("SET TIME ZONE 'Asia/Tokyo'")
        with client_of(running) as stranger:
            stranger.must("SELECT 1")
        upgrade(running)
        assert running.process.wait(30) == 0
        assert silent.value("SHOW TimeZone") == ("Europe/Rome" if triggered else "Asia/Tokyo")
        assert setter.value("SHOW TimeZone") == "Asia/Tokyo"


def cancel_long_query(observer, running, client):
    sleeping = f"usename = '{running.role}' AND wait_event = 'PgSleep'"
    wait_until(lambda: backends(observer, sleeping), "the query to run")
    client.cancel()
    assert client.replies().sqlstates == ["57014"]


@contextmanager
def six_pgbench_clients(postgres, observer, running):
    """They run prepared transactions throughout the block, and must see no error."""
    observer.must(f"CREATE TABLE {running.role} AS SELECT 1 AS go")
    observer.must(f"GRANT SELECT ON {running.role} TO PUBLIC")
    # Each client runs until `go` is 0, and then leaves by the one error that is expected.
    script = running.config_path.with_name("script.sql")
    script.write_text(f"BEGIN;\nSELECT 1 / go FROM {running.role};\nEND;\n")
    url = f"{running.url}?sslmode=disable"
    options = ["-n", "-c6", "-j6", "-T100", "-R300", "-Mprepared", f"-f{script}", url]
    with subprocess.Popen(
        [postgres.binary("pgbench"), *options], stderr=subprocess.PIPE, text=True
    ) as bench:
        try:
            busy = f"usename = '{running.role}' AND query LIKE 'END%'"
            wait_until(lambda: backends(observer, busy), "pgbench to begin")
            yield
            observer.must(f"UPDATE {running.role} SET go = 0")
            errors = bench.communicate(timeout=30)[1]
        finally:
            bench.kill()
            observer.must(f"DROP TABLE {running.role}")
    assert (
        re.findall(r"client \d+ .*?(ERROR.*|$)", errors, re.M) == ["ERROR:  division by zero"] * 6
    )


def check_that_a_pause_reaches(secured, running):
    assert not command(running, "PAUSE").sqlstates
    secured.pgconn.send_query(b"SELECT 3")
    assert not select.select([secured.fileno()], [], [], 0.1)[0]
    command(running, "RESUME")
    assert secured.pgconn.get_result().get_value(0, 0) == b"3"


def clients_of_newest_process(running):
    with Operator(running) as operator:
        return len(operator.show("CLIENTS", database="db"))


@pytest.mark.parametrize("workers", [1, 2])
def test_pgbench_sees_no_error_and_the_server_no_extra_backend(
    postgres, observer, upgradable, workers
):
    running = upgradable(3, workers=workers)
    with six_pgbench_clients(postgres, observer, running):
        upgrade(running)
        assert running.process.wait(30) == 0
        assert clients_of_newest_process(running) == 6


@pytest.fixture(scope="module")
def released_source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    archive = subprocess.run(
        ["git", "archive", RELEASE, "actors", "admin", "protocol"],
        cwd=Path(__file__).parents[3],
        capture_output=True,
    )
    if archive.returncode:
        pytest.skip(f"the commit {RELEASE} cannot be read: {archive.stderr.decode()}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Replaces the source that poolers import, running ones included, as pip would."""
    package = tmp_path / "site-packages" / "pgbaton"
    package.parent.mkdir()
    monkeypatch.setenv("PYTHONPATH", str(package.parent))

    def replace_with(source):
        package.unlink(missing_ok=True)
        package.symlink_to(source)
        probe = [sys.executable, "-c", "import pgbaton.actors as it; print(it.__file__)"]
        assert subprocess.check_output(probe, text=True).startswith(str(package))

    return replace_with


# That release cannot start workers on a Python without `pidfd_open`, such as conda-forge's.
@pytest.mark.parametrize("workers", [1, 2] if hasattr(os, "pidfd_open") else [1])
def test_upgrade_from_the_last_release_drops_nobody_and_keeps_the_cap(
    postgres, observer, upgradable, released_source, install, tmp_path, workers
):
    install(released_source)
    running = upgradable(4, capped=True, workers=workers, **Authority(tmp_path).pooler_keys())
    with (
        client_of(running, application_name="mover") as mover,
        client_of(running) as pinned,
        client_of(running) as sleeper,
        psycopg.connect(running.url, sslmode="require", autocommit=True) as secured,
        six_pgbench_clients(postgres, observer, running),
    ):
        mover.must("SET work_mem = '7MB'; SET app.tenant = 'one'")
        mover.exchange(parse("double", "SELECT $1::int * 2"), SYNC)
        pinned.must("CREATE TEMP TABLE kept AS SELECT 7 AS n")
        sleeper.send(query(LONG_QUERY))

        install(Path(actors.__file__).parents[1])
        upgrade(running)
        cancel_long_query(observer, running, sleeper)  # The new process passes it to the old.
        wait_until(lambda: clients_of_newest_process(running) == 8, "all but two to move")

        both_keep_going(secured.execute, mover.must)
        assert pinned.value("SELECT n FROM kept") == "7"
        pinned.socket.close()
        check_that_a_pause_reaches(secured, running)
        assert running.process.poll() is None
        secured.close()
        assert running.process.wait(30) == 0

        assert not command(running, "RECONNECT").sqlstates  # Only the moved ClientKey logs in.
        assert mover.exchange(run("double", "21"), SYNC).rows[0][0] == "42"
        for name, value in (("work_mem", "7MB"), ("app.tenant", "one")):
            assert mover.value(f"SHOW {name}") == value
        mover.must("RESET ALL")
        assert mover.value("SHOW application_name") == "mover"
        sleeper.send(query(LONG_QUERY))
        cancel_long_query(observer, running, sleeper)
        assert clients_of_newest_process(running) == 8


def test_sessions_listeners_and_the_pause_survive(observer, upgradable, tmp_path, monkeypatch):
    web = {"enabled": True, "host": "127.0.0.1", "port": free_port()}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        running = upgradable(1, web=web, unix_socket_dir=str(tmp_path))
        with client_of(running, application_name="stayer") as client:
            client.must("SET work_mem = '7MB'; SET app.tenant = 'one'")
            client.exchange(parse("double", "SELECT $1::int * 2"), parse("", "SELECT 5"), SYNC)
            assert not command(running, "PAUSE db; SET log_level = 'info,web=debug'").sqlstates
            client.send(run(""), run("double", "21"), SYNC)

            running.process.send_signal(signal.SIGUSR2)
            assert running.process.wait(60) == 0
            (pid,) = running.successors()
            told = [systemd.recv(100).decode() for _ in range(2)]
            assert told == ["READY=1", f"MAINPID={pid}\nREADY=1"]
            with pytest.raises(BlockingIOError):
                systemd.setblocking(False)
                systemd.recv(100)

            assert command(running, "SHOW LOG_LEVEL").rows[0][0] == "info,web=debug"
            assert not client.has_input()
            command(running, "RESUME")
            assert [row[0] for row in client.replies().rows] == ["5", "42"]
            for name, value in (("work_mem", "7MB"), ("app.tenant", "one")):
                assert client.value(f"SHOW {name}") == value
            client.must("RESET ALL")
            assert client.value("SHOW application_name") == "stayer"
            client.send(query(LONG_QUERY))
            cancel_long_query(observer, running, client)
    with urlopen(f"http://127.0.0.1:{web['port']}/metrics") as page:
        assert page.status == 200
    with psycopg.connect(running.url, host=str(tmp_path)) as local:
        assert local.execute("SELECT 1").fetchone() == (1,)


def test_the_old_process_carries_on_when_the_new_one_fails(upgradable):
    running = upgradable(1)
    good = running.config_path.read_text()
    with client_of(running) as client:
        for change, cause in (({"prot": 1}, "prot"), ({"port": free_port()}, "takes a restart")):
            edit_config(running, lambda tree, change=change: tree["general"].update(change))
            assert cause in str(command(running, "UPGRADE").error)
            running.config_path.write_text(good)
            assert client.value("SELECT 1") == "1"
    with client_of(running) as newcomer:
        assert newcomer.value("SELECT 1") == "1"
    assert not running.successors()


@pytest.mark.parametrize("workers", [1, 2])
def test_the_old_process_serves_again_when_the_new_one_dies_but_not_when_it_stops(
    upgradable, tmp_path, workers
):
    web = {"enabled": True, "host": "127.0.0.1", "port": free_port()}
    pid_file = tmp_path / "pid"
    running = upgradable(3, workers=workers, web=web, pid_file=str(pid_file))

    def is_refused():
        with socket.socket() as probe:
            return probe.connect_ex((running.host, running.port)) == errno.ECONNREFUSED

    with client_of(running) as pinned:
        pinned.must("CREATE TEMP TABLE kept AS SELECT 7 AS n")
        upgrade(running)
        (first,) = wait_until(running.successors)
        its_workers = re.findall(r"Started worker-\d, pid=(\d+)", running.log)[2:]
        os.kill(first, signal.SIGKILL)
        wait_until(lambda: not any(is_running(int(pid)) for pid in (first, *its_workers)))
        with client_of(running) as newcomer:
            assert newcomer.value("SELECT 1") == "1"
        assert not os.path.exists(f"/proc/{first}")
        assert int(pid_file.read_text()) == running.pid
        with urlopen(f"http://127.0.0.1:{web['port']}/ready", timeout=15) as answer:
            assert answer.status == 200
        assert not command(running, "RELOAD").sqlstates

        wait_until(lambda: not command(running, "UPGRADE").sqlstates, "another upgrade")
        (second,) = wait_until(lambda: running.successors()[1:])
        os.kill(second, signal.SIGTERM)
        wait_until(lambda: not os.path.exists(f"/proc/{second}"), "it to be reaped")
        assert is_refused()
        assert pinned.value("SELECT n FROM kept") == "7"
    assert running.process.wait(30) == 0


def both_keep_going(*executors):
    """Neither lets up until the other has had its turns too."""
    done = [0] * len(executors)

    def work(index):
        while min(done) < 30:
            executors[index]("SELECT pg_sleep(0.01)")
            done[index] += 1

    with ThreadPoolExecutor() as threads:
        try:
            for finished in as_completed([threads.submit(work, i) for i in range(len(done))]):
                finished.result()
        finally:
            done[:] = [30] * len(done)


@pytest.mark.parametrize("capped", [False, True])
def test_a_tls_client_left_behind_shares_one_backend(observer, upgradable, tmp_path, capped):
    running = upgradable(1, capped, **Authority(tmp_path).pooler_keys())
    with (
        psycopg.connect(running.url, sslmode="require", autocommit=True) as secured,
        client_of(running) as plain,
    ):
        plain.send(query(LONG_QUERY))
        upgrade(running)
        cancel_long_query(observer, running, plain)  # The new process passes it to the old.
        wait_until(lambda: command(running, "SHOW CLIENTS").rows, "the plain client to move")
        for _ in range(3):
            assert secured.execute("SELECT 1").fetchone() == (1,)
            assert plain.value("SELECT 2") == "2"
        both_keep_going(secured.execute, plain.must)
        assert command(running, "UPGRADE").sqlstates == ["55006"]

        check_that_a_pause_reaches(secured, running)
        assert running.process.poll() is None
        secured.close()
        assert running.process.wait(30) == 0
        assert plain.value("SELECT 2") == "2"


def test_a_pinned_client_stays_until_upgrade_timeout(upgradable):
    running = upgradable(2, upgrade_timeout=500)
    with client_of(running) as client:
        client.must("CREATE TEMP TABLE kept (n int)")
        upgrade(running)
        assert client.read_until_closed().sqlstates == ["57P01"]
    assert running.process.wait(30) == 0
    assert "Stopping on upgrade_timeout" in running.log


def test_top_level_users_move_with_their_keys_and_their_pools(postgres, upgradable):
    running = upgradable(4)

    def list_at_top_level(tree):
        (user,) = tree["pools"].pop("db")["users"]
        tree["users"] = {running.role: {"password": user["password"]}}
        entry = pool(postgres, users=[], default_pool_size=1)
        tree["pools"] = {"*": entry, "forced": entry | {"server_username": "app"}}

    edit_config(running, list_at_top_level)
    assert not command(running, "RELOAD").sqlstates
    with client_of(running) as own, WireClient(running.host, running.port) as guest:
        guest.log_in("forced", running.role, PASSWORD)
        upgrade(running)
        wait_until(lambda: running.process.poll() is not None, "the old process to end")
        assert not command(running, "RECONNECT").sqlstates
        assert [each.value("SELECT current_user") for each in (own, guest)] == [running.role, "app"]


def test_a_looked_up_user_moves_with_its_key(postgres, upgradable):
    running = upgradable(4)
    lookup = {"query": "SELECT passwd FROM pg_shadow WHERE usename = $1", "user": "postgres"}
    entry = pool(postgres, users=[], auth_query=lookup | {"password": "unused", "pool_size": 1})
    edit_config(running, lambda tree: tree["pools"].update(db=entry))
    assert not command(running, "RELOAD").sqlstates
    with client_of(running) as client:
        upgrade(running)
        assert running.process.wait(30) == 0
        assert not command(running, "RECONNECT").sqlstates
        assert client.value("SELECT current_user") == running.role
