"""How long clients wait when workers compete for few backends: `python -m tests.bench.waits`."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support.differential import QUICK_LOGIN, Endpoint
from tests.support.pooler import Pooler, pool

CLIENTS, POOL_SIZE, SECONDS = 16, 2, 4


def latencies(client):
    found, end = [], time.monotonic() + SECONDS
    while (start := time.monotonic()) < end:
        client.must("SELECT pg_sleep(0.005)")
        found.append((time.monotonic() - start) * 1000)
    return found


def measure(postgres, workers):
    pools = {"db": pool(postgres, POOL_SIZE, user=QUICK_LOGIN | {"server_username": postgres.user})}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        pooler = Pooler(Path(folder), pools, {"workers": workers})
        cleanup.callback(pooler.stop)
        pooler.wait_until_ready()
        endpoint = cleanup.enter_context(Endpoint(pooler, "db"))
        with ThreadPoolExecutor(CLIENTS) as threads:
            by_client = list(threads.map(latencies, [endpoint.connect() for _ in range(CLIENTS)]))
    ms = sorted(each for client in by_client for each in client)
    served = sorted(map(len, by_client))
    print(
        f"workers={workers} p50={ms[len(ms) // 2]:.0f}ms p99={ms[len(ms) * 99 // 100]:.0f}ms "
        f"max={ms[-1]:.0f}ms transactions a client={served[0]} to {served[-1]}"
    )


if __name__ == "__main__":
    with ScratchPostgres() as server:
        for count in (1, 4):
            measure(server, count)
