"""What idle and misbehaving clients add to the pooler's resident memory."""

import contextlib
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support import frontend
from tests.support.client import WireClient, md5_hash
from tests.support.pooler import PASSWORD, USER, Pooler, pool

IDLE_CLIENTS = 10_000
_STALL_S = 2


@contextlib.contextmanager
def _fresh_pooler(postgres):
    """Yields the pooler and a function that connects a client to it."""
    user = {"password": md5_hash(USER, PASSWORD), "server_username": postgres.user}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        general = {"max_connections": IDLE_CLIENTS + 10, "query_wait_timeout": "10m"}
        pooler = Pooler(Path(folder), {"db": pool(postgres, user=user)}, general)
        cleanup.callback(pooler.stop)
        pooler.wait_until_ready()

        def connect():
            client = cleanup.enter_context(WireClient(pooler.host, pooler.port))
            client.log_in("db", USER, PASSWORD)
            assert client.value("SELECT 1") == "1"
            return client

        connect()
        yield pooler, connect


def idle_clients(connect):
    with ThreadPoolExecutor(16) as threads:
        list(threads.map(lambda _: connect(), range(IDLE_CLIENTS)))


def slow_reader(connect):
    reader = connect()
    reader.send(frontend.query("SELECT repeat('x', 1000), generate_series(1, 1000000)"))
    time.sleep(_STALL_S)  # Not reading is the load.


def queued_writer(connect):
    writer = connect()
    connect().query("BEGIN")
    writer.socket.settimeout(_STALL_S)
    with contextlib.suppress(TimeoutError):
        writer.socket.sendall(frontend.query("SELECT 1" + " " * (100 << 20)))


def report_memory(postgres):
    print("\nmemory: growth of pgbaton's peak resident size")
    for load, clients in ((idle_clients, IDLE_CLIENTS), (slow_reader, 1), (queued_writer, 1)):
        with _fresh_pooler(postgres) as (pooler, connect):
            before = pooler.memory()
            load(connect)
            growth = pooler.memory("VmHWM") - before
        print(f"  {load.__name__:14} {growth / clients:12,.0f} bytes a client")
