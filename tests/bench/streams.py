"""A gigabyte through one connection, with a client that does as little as it can."""

import time

from tests.bench.child_pooler import HOST
from tests.bench.measure import Measurement, cpu_seconds, peak_memory_mb
from tests.bench.targets import BenchError, logged_in
from tests.support import frontend

MEGABYTES = 1000
_ROWS = f"SELECT repeat('x', 999) FROM (SELECT generate_series(1, {MEGABYTES * 1000})) n"
_READY = frontend.message("Z", b"I")
# In messages of 8 kB, as psql sends them.
_MEGABYTE = frontend.copy_data(("x" * 999 + "\n") * 8) * 125


def _receive(client, sql):
    client.socket.sendall(frontend.query(sql))
    buffer, tail, total = memoryview(bytearray(1 << 20)), b"", 0
    while not tail.endswith(_READY):
        size = client.socket.recv_into(buffer)
        if not size:
            break
        total += size
        tail = tail[-len(_READY) :] + buffer[max(size - len(_READY), 0) : size]
    if total < MEGABYTES * 1_000_000:
        raise BenchError(f"only {total} bytes came of: {sql}")


def _send(client):
    # The rows are parsed and not stored, or PostgreSQL's disk would be all that is measured.
    client.socket.sendall(frontend.query("COPY pgbench_history (filler) FROM STDIN WHERE false"))
    client.read_until("G")
    for _ in range(MEGABYTES):
        client.socket.sendall(_MEGABYTE)
    client.socket.sendall(frontend.COPY_DONE)
    if (replies := client.read_until("Z")).sqlstates:
        raise BenchError(f"COPY failed: {replies.error}")


def measure_stream(postgres, scenario, endpoint):
    """A megabyte counts as a transaction."""
    postgres.sql("ALTER TABLE pgbench_history ALTER filler TYPE text")
    pids = endpoint.pooler_pids
    with logged_in(HOST, endpoint.port, "postgres") as client:
        began, before = time.monotonic(), cpu_seconds(pids)
        if scenario.script == "copy-in":
            _send(client)
        else:
            _receive(client, _ROWS if scenario.script == "result" else f"COPY ({_ROWS}) TO STDOUT")
        rate, after = MEGABYTES / (time.monotonic() - began), cpu_seconds(pids)
    if not pids:
        return Measurement(rate, None, None)
    user, kernel = ((b - a) * 1e6 / MEGABYTES for a, b in zip(before, after, strict=True))
    memory = sum(map(peak_memory_mb, pids))
    return Measurement(rate, None, None, user, kernel, user + kernel, memory)
