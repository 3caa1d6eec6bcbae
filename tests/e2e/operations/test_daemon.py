"""The pooler as init scripts start it: in the background, as another user, with a pid file."""

import os
import pwd
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path

import msgspec
import pytest

from pgbaton.actors.runtime.io.listeners import StartError
from pgbaton.actors.topology.settings import General
from pgbaton.admin.cli import commands
from pgbaton.admin.demo.scratch_postgres import free_port
from pgbaton.admin.service.account import become
from pgbaton.admin.service.pid_file import holding, pid_file_for
from tests.support.client import WireClient
from tests.support.console import Operator
from tests.support.pgbouncer import entry
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.processes import is_alive
from tests.support.waiting import wait_until

PGBATON = Path(sys.executable).with_name("pgbaton")


class Service:
    """One folder of files, and whichever daemon its pid file names."""

    host = "127.0.0.1"

    def __init__(self, folder, postgres):
        self.folder, self.postgres, self.port = folder, postgres, free_port()
        self.pid_file, self.log_file = folder / "pooler.pid", folder / "pooler.log"

    def write_ini(self, **keys):
        (self.folder / "users.txt").write_text(f'"{USER}" "{PASSWORD}"\n')
        keys = {
            "listen_addr": self.host,
            "listen_port": self.port,
            "unix_socket_dir": self.folder,
            "auth_file": "users.txt",
            "pidfile": self.pid_file.name,
            "logfile": self.log_file.name,
            "pool_mode": "transaction",
        } | keys
        lines = ["[databases]", f"shop = {entry(self.postgres)}", "[pgbouncer]"]
        lines += [f"{key} = {value}" for key, value in keys.items()]
        (self.folder / "pgbouncer.ini").write_text("\n".join(lines))

    def write_yaml(self, **keys):
        general = {"port": self.port, "daemon_pid_file": self.pid_file.name, **keys}
        tree = {"general": general, "pools": {"shop": pool(self.postgres)}}
        (self.folder / "pooler.yaml").write_bytes(msgspec.json.encode(tree))

    def run(self, *arguments, program=PGBATON, pass_fds=(), **variables):
        """Returns only once the daemon has let go of the standard streams."""
        done = subprocess.run(
            [program, *arguments],
            cwd=self.folder,
            env=os.environ | variables,
            pass_fds=pass_fds,
            capture_output=True,
            text=True,
            timeout=60,
        )
        return done.returncode, done.stderr

    @property
    def pid(self):
        return int(self.pid_file.read_text())

    def connect(self):
        client = WireClient(self.host, self.port)
        assert not client.log_in("shop", USER, PASSWORD).sqlstates
        return client

    def stop(self):
        pid = self.pid
        os.kill(pid, signal.SIGINT)
        wait_until(lambda: not is_alive(pid))


@pytest.fixture
def service(postgres):
    with tempfile.TemporaryDirectory(prefix="daemon-") as folder:
        started = Service(Path(folder), postgres)
        yield started
        with suppress(FileNotFoundError, ProcessLookupError):
            started.stop()


def test_a_daemon_serves_as_soon_as_the_command_returns_and_rotates_its_log(service):
    service.write_ini()
    assert service.run("-d", "-v", "pgbouncer.ini") == (0, "")
    with service.connect() as client:
        assert client.value("SELECT 1") == "1"
    first = service.pid
    assert os.getsid(first) == first

    service.log_file.rename(service.folder / "rotated.log")
    os.kill(first, signal.SIGHUP)
    wait_until(lambda: service.log_file.exists() and "reloaded" in service.log_file.read_text())

    status, complaint = service.run("-d", "pgbouncer.ini")
    assert (status, service.pid) == (1, first)
    assert f"process {first}, which is still running" in complaint
    service.stop()
    assert not service.pid_file.exists()


def test_a_daemon_that_cannot_listen_says_why_on_the_terminal_and_in_the_log(service):
    service.write_ini()
    with socket.create_server((service.host, service.port)):
        status, complaint = service.run("-d", "pgbouncer.ini")
    assert status == 1
    assert "in use" in complaint
    assert "FATAL cannot listen" in service.log_file.read_text()
    assert not service.pid_file.exists()


def test_the_pid_file_follows_an_upgrade_of_pg_doormans_kind_of_daemon(service):
    service.write_yaml()
    with socket.create_server((service.host, service.port)) as given:
        number = given.fileno()
        variables = {"CONFIG_FILE": "pooler.yaml", "DAEMON": "true", "INHERIT_FD": str(number)}
        assert service.run("-n", pass_fds=[number], **variables) == (0, "")
    first = service.pid
    with service.connect() as client, Operator(service) as admin:
        service.write_yaml(daemon_pid_file="moved.pid")
        assert "daemon_pid_file has changed" in admin.query("UPGRADE").error["M"]
        assert service.pid == first
        service.write_yaml()
        admin.must("UPGRADE")
        assert service.pid != first
        wait_until(lambda: not is_alive(first))
        assert client.value("SELECT 1") == "1"
    assert is_alive(service.pid)
    service.stop()
    assert not service.pid_file.exists()


def python_for_everybody(folder):
    """The suite's own interpreter may be in root's home; the system's can borrow its packages."""
    if subprocess.run(["test", "-r", os.__file__], user="nobody", check=False).returncode == 0:
        return sys.executable, {}
    (folder / "pgbaton").mkdir()
    for name in ("actors", "admin", "protocol"):
        (folder / "pgbaton" / name).symlink_to(Path(commands.__file__).parents[2] / name)
    places = (folder, Path(msgspec.__file__).parents[1])
    program = f"/usr/bin/python{sysconfig.get_python_version()}"
    return program, {"PYTHONPATH": os.pathsep.join(map(str, places))}


def test_root_becomes_the_user_before_it_makes_any_file(service):
    if os.getuid() != 0:
        with pytest.raises(StartError, match="start as root"):
            become("root")
        return
    nobody = pwd.getpwnam("nobody")
    os.chown(service.folder, nobody.pw_uid, -1)
    service.write_ini(user="no-such-user", workers=2)
    python, variables = python_for_everybody(service.folder)
    arguments = ("-m", "pgbaton.admin", "-d", "--user=nobody", "pgbouncer.ini")
    assert service.run(*arguments, program=python, **variables) == (0, "")
    status = Path(f"/proc/{service.pid}/status").read_text().splitlines()
    identity = {name: set(rest) for name, *rest in map(str.split, status)}
    assert identity["Uid:"] == {str(nobody.pw_uid)}
    assert identity["Gid:"] == identity["Groups:"] == {str(nobody.pw_gid)}
    made = (service.pid_file, service.log_file, service.folder / f".s.PGSQL.{service.port}")
    assert {path.stat().st_uid for path in made} == {nobody.pw_uid}
    with service.connect() as client:
        assert client.value("SELECT 1") == "1"


def test_an_unknown_account_is_named(service):
    service.write_ini(user="no-such-user")
    complaint = 'pgbaton: cannot run as "no-such-user": there is no such user\n'
    assert service.run("pgbouncer.ini") == (1, complaint)


def test_which_pid_file_is_written():
    both = General(pid_file="always", daemon_pid_file="daemon")
    assert pid_file_for(both, daemon=False) == pid_file_for(both, daemon=True) == Path("always")
    assert pid_file_for(General(daemon_pid_file="daemon"), daemon=False) is None
    assert pid_file_for(General(), daemon=True) == Path("/tmp/pg_doorman.pid")
    with pytest.raises(StartError, match="-d needs pidfile"):
        pid_file_for(General(dialect="pgbouncer"), daemon=True)


@pytest.mark.parametrize("left", ["", "999999999\n", "{own}"], ids=["empty", "dead", "own"])
def test_a_stale_pid_file_is_replaced(tmp_path, left):
    path = tmp_path / "pid"
    path.write_text(left.format(own=os.getpid()))
    with holding(path, inherited=False):
        assert path.read_text() == f"{os.getpid()}\n"
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_no_pid_file_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("[pgbouncer]\n")
    os.mkfifo(tmp_path / "pipe")
    for name, problem in [("notes", "not a pid"), ("pipe", "not a pid"), ("no/pid", "No such")]:
        with pytest.raises(StartError, match=problem), holding(tmp_path / name, inherited=False):
            pass
    assert (tmp_path / "notes").read_text() == "[pgbouncer]\n"
