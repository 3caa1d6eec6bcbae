"""Starts Debian's pgbouncer or pgbaton on the same pgbouncer.ini.

Call the fixture `on_ini` or `module_on_ini` with one of PROGRAMS.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.client import WireClient
from tests.support.pooler import PASSWORD, USER
from tests.support.waiting import wait_until

PROGRAMS = ("pgbouncer", "pgbaton")
ADMIN, WATCHER = "boss", "watcher"
PASSWORDS = {USER: PASSWORD, ADMIN: "boss-secret", WATCHER: "watcher-secret"}


def entry(postgres, **keys):
    """The connection string of one entry of [databases]."""
    keys = {"host": postgres.host, "port": postgres.port, "dbname": "postgres", **keys}
    return " ".join(f"{key}={value}" for key, value in keys.items() if value is not None)


def _command(program, folder):
    if program == "pgbaton":
        return [Path(sys.executable).with_name("pgbaton"), "run"]
    path = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if path is None:
        pytest.skip("pgbouncer is not installed")
    if os.geteuid() != 0:
        return [path]
    # It refuses to run as root, and reads its files again as the user it becomes.
    for each in (folder, *folder.iterdir()):
        shutil.chown(each, "nobody")
    return [path, "-u", "nobody"]


class IniPooler:
    """`users` is the [users] section, and `settings` are keys of [pgbouncer]."""

    host = "127.0.0.1"

    def __init__(self, program, folder, databases, users=None, passwords=PASSWORDS, **settings):
        self.program, self.folder, self.passwords = program, folder, passwords
        self.port = free_port()
        self.config_path, self.log_path = folder / "pgbouncer.ini", folder / "stderr.log"
        user_list = folder / "userlist.txt"
        user_list.write_text("".join(f'"{name}" "{word}"\n' for name, word in passwords.items()))
        self.sections = {
            "databases": dict(databases),
            "users": dict(users or {}),
            "pgbouncer": {
                "listen_addr": self.host,
                "listen_port": self.port,
                "unix_socket_dir": folder,
                "auth_file": user_list,
                "admin_users": ADMIN,
                "stats_users": WATCHER,
                **settings,
            },
        }
        self.write_config()
        self._clients = ExitStack()
        command = [*_command(program, folder), self.config_path]
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self.pid = self.process.pid

    def write_config(self):
        """Call it again after changing `sections`."""
        self.config_path.write_text(
            "".join(
                f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items())
                for name, keys in self.sections.items()
            )
        )

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex((self.host, self.port)) == 0

    def wait_until_ready(self):
        wait_until(lambda: self.process.poll() is not None or self._listens(), patience=60)
        assert self.process.poll() is None, f"{self.program} did not start:\n{self.log}"

    def open(self, unix=False):
        """A client that has not logged in. It is closed when the pooler is stopped."""
        host = str(self.folder) if unix else self.host
        return self._clients.enter_context(WireClient(host, self.port))

    def connect(self, database, user=USER, password=None, unix=False, **parameters):
        """A client after its login, which may have failed: see its `greeting`."""
        client = self.open(unix)
        password = self.passwords.get(user, "") if password is None else password
        client.log_in(database, user, password, **parameters)
        return client

    def console(self, user=ADMIN):
        client = self.connect("pgbouncer", user)
        assert not client.greeting.sqlstates, client.greeting.error
        return client

    def stop(self):
        self._clients.close()
        self.process.send_signal(signal.SIGQUIT if self.program == "pgbaton" else signal.SIGTERM)
        try:
            self.process.wait(15)
        finally:
            self.process.kill()
            self.process.wait()
        assert "Traceback" not in self.log, self.log


def show(console, report, **wanted):
    """The rows, as dictionaries of text, whose columns have the wanted values."""
    replies = console.must(f"SHOW {report}")
    names = [name.decode() for name, _ in replies.of_kind("T")[0].columns]
    rows = [dict(zip(names, row, strict=True)) for row in replies.rows]
    return [row for row in rows if wanted.items() <= row.items()]


@contextmanager
def starter():
    with ExitStack() as cleanup:

        def start(program, databases, **keys):
            # Not under pytest's own folder, which only its owner may enter.
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ini-")))
            started = IniPooler(program, folder, databases, **keys)
            cleanup.callback(started.stop)
            started.wait_until_ready()
            return started

        yield start


@pytest.fixture
def on_ini():
    """`on_ini("pgbaton", {"shop": entry(postgres)}, pool_mode="transaction")`, for one test."""
    with starter() as start:
        yield start


@pytest.fixture(scope="module")
def module_on_ini():
    with starter() as start:
        yield start
