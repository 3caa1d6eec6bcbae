"""The workloads. To add one, add a row."""

from typing import NamedTuple


class Scenario(NamedTuple):
    clients: int = 500
    backends: int = 40
    protocol: str = "simple"
    # One of pgbench's built-in scripts, or SQL.
    script: str = "select-only"


BUILT_IN_SCRIPTS = ("select-only", "simple-update", "tpcb-like")
SCENARIOS = {
    "select": Scenario(),
    "select-extended": Scenario(protocol="extended"),
    "select-prepared": Scenario(protocol="prepared"),
    "select-unqueued": Scenario(clients=40),
    "one-client": Scenario(clients=1),
    "trivial": Scenario(script="SELECT 1;"),
    "tpcb": Scenario(clients=200, script="tpcb-like"),
    "large-result": Scenario(
        clients=40, script="SELECT repeat('x', 100) FROM generate_series(1, 10000);"
    ),
}
