"""A pooler run as a child process, for the benchmarks."""

import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import yaml

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres

HOST = "127.0.0.1"
_PATIENCE_SECONDS = 30


class ChildPoolerError(Exception):
    """The pooler would not start."""


def pgbaton_command(
    folder: Path,
    postgres: ScratchPostgres,
    general: Mapping[str, object],
    user: Mapping[str, object],
) -> list[str]:
    """Writes a config with one pool, `postgres`, and returns the command that runs it."""
    pool = {"server_host": postgres.host, "server_port": postgres.port, "users": [dict(user)]}
    config = folder / "pgbaton.yaml"
    tree = {"general": {"host": HOST, **general}, "pools": {"postgres": pool}}
    config.write_text(yaml.safe_dump(tree, sort_keys=False))
    return [sys.executable, "-m", "pgbaton.admin", "run", str(config)]


@contextmanager
def child_pooler(
    command: Sequence[str], port: int, log_path: Path, patience_s: float = _PATIENCE_SECONDS
) -> Iterator[subprocess.Popen[bytes]]:
    """Runs `command` for the length of the block, which starts once `port` is open."""
    with log_path.open("wb") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + patience_s
        while not _is_open(port):
            if process.poll() is not None or time.monotonic() > deadline:
                tail = log_path.read_text(errors="replace")[-2000:].strip()
                raise ChildPoolerError(f"the pooler did not start: {tail}")
            time.sleep(0.02)
        yield process
    finally:
        process.terminate()
        try:
            process.wait(_PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _is_open(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
