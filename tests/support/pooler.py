"""The real `pgbaton run`, as a child process."""

import os
import re
import subprocess
import sys
from pathlib import Path

import yaml

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.waiting import wait_until

USER = "app"
PASSWORD = "app-secret"


def pool(postgres, size=1, mode="transaction", user=None, **keys):
    """One entry of `pools`. `user` overrides keys of its only user, `keys` those of the pool."""
    return {
        "server_host": postgres.host,
        "server_port": postgres.port,
        "server_database": "postgres",
        "pool_mode": mode,
        "users": [{"username": USER, "password": PASSWORD, "pool_size": size, **(user or {})}],
        **keys,
    }


class Pooler:
    def __init__(self, folder, pools, general):
        general = {"host": "127.0.0.1", "port": free_port(), **general}
        if batching := os.environ.get("PGBATON_TEST_BATCHING"):
            general.setdefault("statement_batching", batching)
        self.host, self.port = general["host"], general["port"]
        self.config_path = folder / "pgbaton.yaml"
        sections = ("web", "cluster", "users", "peers", "include")
        rest = {name: general.pop(name) for name in sections if name in general}
        self.config_path.write_text(yaml.safe_dump({"general": general, "pools": pools, **rest}))
        self.log_path = folder / "pgbaton.log"
        program = Path(sys.executable).with_name("pgbaton")
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [program, "run", self.config_path], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self.pid = self.process.pid
        self._log_checked = 0

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_until_ready(self):
        wait_until(
            lambda: "Accepting connections" in self.log or self.process.poll() is not None,
            patience=60,
        )
        assert self.process.poll() is None, f"the pooler did not start:\n{self.log}"

    def successors(self):
        """The processes that it has handed over to in upgrades."""
        return [int(pid) for pid in re.findall(r"handing over to pid=(\d+)", self.log)]

    def memory(self, measure="VmRSS"):
        """Resident bytes now, or at their peak with `VmHWM`."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.search(rf"{measure}:\s+(\d+)", status)[1]) * 1024

    def check_log(self):
        """Fail on a traceback logged since the last check."""
        log = self.log
        fresh, self._log_checked = log[self._log_checked :], len(log)
        assert "Traceback" not in fresh, f"the pooler logged a traceback:\n{fresh}"

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(15)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
            raise AssertionError(f"the pooler ignored SIGTERM:\n{self.log}") from None
        self.check_log()

    def dsn(self, database, user=USER, password=PASSWORD):
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"postgresql://{user}:{password}@{host}:{self.port}/{database}"
