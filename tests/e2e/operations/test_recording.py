import stat
from pathlib import Path

import msgspec
import psycopg
import pytest

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.trace.format import Snapshot, Step
from pgbaton.actors.runtime.trace.reader import TraceReader
from tests.support.pooler import PASSWORD, pool
from tests.support.waiting import wait_until


def console_of(running):
    return psycopg.connect(running.dsn("pgbaton", "admin", "admin"), autocommit=True)


def leases_in(path):
    steps = (record for record in TraceReader(path) if isinstance(record, Step))
    return sum(isinstance(step.message, m.Lease) for step in steps)


def test_dump_holds_the_recent_past_and_no_secret(postgres, pooler, connect, tmp_path):
    running = pooler({"db": pool(postgres)}, trace_dir=str(tmp_path))
    client = connect("db", running)
    for _ in range(5):
        client.must("SELECT 'private text'")
    with console_of(running) as console:
        path = Path(console.execute("TRACE DUMP").fetchone()[0])
    assert (path.parent, stat.S_IMODE(path.stat().st_mode)) == (tmp_path, 0o600)
    assert leases_in(path) == 6  # One is for the login.
    reader = TraceReader(path)
    everything = msgspec.msgpack.encode([reader.header, list(reader)])
    for secret in (PASSWORD.encode(), b"private text", client.cancel_key[4:]):
        assert secret not in everything


def test_recording_rotates_into_files_that_each_start_afresh(postgres, pooler, connect, tmp_path):
    limits = {"trace_file_size": "1KB", "trace_files_kept": 2, "flight_recorder_size": 0}
    running = pooler({"db": pool(postgres)}, trace_dir=str(tmp_path), **limits)
    client = connect("db", running)
    with console_of(running) as console:
        with pytest.raises(psycopg.Error, match="flight recorder is off"):
            console.execute("TRACE DUMP")
        first = Path(console.execute("TRACE START").fetchone()[0])
        wait_until(lambda: [client.must("SELECT 1") for _ in range(100)] and not first.exists())
        console.execute("TRACE STOP")
    files = list(tmp_path.iterdir())
    assert len(files) == 2
    assert all(isinstance(next(iter(TraceReader(file))), Snapshot) for file in files)
    assert sum(leases_in(file) for file in files) > 0


def test_console_writes_nowhere_without_a_trace_dir(shared_pooler):
    with console_of(shared_pooler) as console, pytest.raises(psycopg.Error, match="trace_dir"):
        console.execute("TRACE START")
