"""The workloads and what pgbaton aims for in each. To add one, add a row."""

from typing import NamedTuple


class Scenario(NamedTuple):
    clients: int = 500
    backends: int = 40
    protocol: str = "simple"
    # One of pgbench's built-in scripts, SQL, or one of STREAMS.
    script: str = "select-only"
    tls: bool = False  # Between the clients and the pooler.
    reconnect: bool = False  # A new SCRAM login for each transaction.
    pools: int = 1  # The others each have one idle client and one backend.
    # As ratios to PgBouncer: the least throughput, the most CPU, the least with batching on.
    rate_goal: float | None = None
    cpu_goal: float | None = None
    batched_goal: float | None = None


BUILT_IN_SCRIPTS = ("select-only", "simple-update", "tpcb-like")
STREAMS = ("result", "copy-out", "copy-in")
SCENARIOS = {
    "select": Scenario(rate_goal=1, cpu_goal=1.1, batched_goal=2),
    "select-extended": Scenario(protocol="extended", rate_goal=1, cpu_goal=1.1, batched_goal=2),
    "select-prepared": Scenario(protocol="prepared", rate_goal=1.15, batched_goal=2),
    "select-unqueued": Scenario(clients=40, rate_goal=1, cpu_goal=1.1),
    "extended-unqueued": Scenario(clients=40, protocol="extended", rate_goal=1, cpu_goal=1.1),
    "prepared-unqueued": Scenario(clients=40, protocol="prepared", rate_goal=1.15),
    "one-client": Scenario(clients=1, rate_goal=0.95),
    "tpcb": Scenario(clients=200, script="tpcb-like", rate_goal=0.95),
    "crowd": Scenario(clients=10_000, rate_goal=0.95),
    "tls": Scenario(tls=True, rate_goal=0.8),
    "reconnect": Scenario(clients=8, reconnect=True, rate_goal=0.8),
    **{name: Scenario(clients=1, script=name, rate_goal=1.5) for name in STREAMS},
    "slow": Scenario(script="SELECT pg_sleep(0.01);"),
    "10-pools": Scenario(pools=10),
    "1000-pools": Scenario(pools=1000),
    "trivial": Scenario(script="SELECT 1;"),
    "large-result": Scenario(
        clients=40, script="SELECT repeat('x', 100) FROM generate_series(1, 10000);"
    ),
}
