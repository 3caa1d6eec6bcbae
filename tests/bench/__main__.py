"""Runs pgbench against PostgreSQL, PgBouncer and pgbaton in alternating rounds."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from pgbaton.admin.demo.run import unwind_on_signals
from pgbaton.admin.demo.scratch_postgres import ScratchPostgres, ScratchPostgresError
from pgbaton.admin.service.limits import raise_descriptor_limit
from tests.bench.child_pooler import ChildPoolerError
from tests.bench.measure import measure, wait_for_backends_to_leave
from tests.bench.memory import report_memory
from tests.bench.report import summary, table
from tests.bench.scenarios import SCENARIOS, STREAMS
from tests.bench.streams import measure_stream
from tests.bench.targets import (
    DEFAULT_TARGETS,
    TARGETS,
    BenchError,
    chosen_targets,
    pgbouncer_version,
    scenario_for,
)
from tests.bench.topology import report_topology


def positive(text):
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse_options():
    parser = argparse.ArgumentParser(prog="make bench ARGS=...", description=__doc__)
    parser.add_argument(
        "--scenario",
        nargs="+",
        choices=[*SCENARIOS, "memory", "topology", "all"],
        default=["select"],
    )
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(DEFAULT_TARGETS))
    parser.add_argument(
        "--workers", nargs="+", type=positive, default=[1], help="pgbaton's; default: 1"
    )
    parser.add_argument("--rounds", type=positive, default=5, help="default: 5")
    parser.add_argument("--seconds", type=positive, default=10, help="per run; default: 10")
    parser.add_argument(
        "--warm-up", type=positive, default=2, help="seconds for the pool to fill; default: 2"
    )
    parser.add_argument("--scale", type=positive, default=10, help="pgbench's; default: 10")
    return parser.parse_args()


def describe_setup(postgres, options):
    parts = [f"{os.cpu_count()} cores", f"PostgreSQL {postgres.sql('SHOW server_version')}"]
    if "pgbouncer" in options.targets:
        parts.append("PgBouncer " + ".".join(map(str, pgbouncer_version())))
    if "pgbaton" in options.targets:
        from pgbaton.actors.runtime.process.daemon import is_compiled

        parts.append("pgbaton compiled" if is_compiled() else "pgbaton UNCOMPILED")
    parts.append(f"scale {options.scale}, {options.rounds} rounds of {options.seconds} s")
    return ", ".join(parts)


def run_scenario(postgres, name, options):
    scenario = SCENARIOS[name]
    print(
        f"\n{name}: {scenario.clients} clients, {scenario.backends} backends, "
        f"{scenario.protocol} protocol, {scenario.script}"
    )
    targets = chosen_targets(options.targets, options.workers)
    plans = {target: plan for target in targets if (plan := scenario_for(target, scenario))}
    results = {target: [] for target in plans}
    for target, plan in plans.items():
        if plan.protocol != scenario.protocol:
            print(f"This version of {target} runs the {plan.protocol} protocol instead.")
    if scenario.script in STREAMS:
        print("A megabyte counts as a transaction.")
    order = list(results)
    for number in range(1, options.rounds + 1):
        for target in order:
            with tempfile.TemporaryDirectory(prefix="pgbaton-bench-") as path:
                folder, plan = Path(path), plans[target]
                with targets[target](postgres, plan, folder) as endpoint:
                    if plan.script in STREAMS:
                        result = measure_stream(postgres, plan, endpoint)
                    else:
                        result = measure(
                            postgres, plan, endpoint, options.seconds, folder, options.warm_up
                        )
            wait_for_backends_to_leave(postgres)
            results[target].append(result)
            print(f"  round {number}: {target:10} {result.tps:9,.0f} tps", file=sys.stderr)
        # Rotated, so that no target always runs first.
        order = order[1:] + order[:1]
    print(f"\n{table(results)}")
    return results


def main():
    options = parse_options()
    names = [*SCENARIOS, "memory", "topology"] if "all" in options.scenario else options.scenario
    sys.stdout.reconfigure(line_buffering=True)
    unwind_on_signals()
    raise_descriptor_limit()
    chosen = [SCENARIOS[name] for name in names if name in SCENARIOS]
    direct = [each.clients for each in chosen if scenario_for("direct", each)]
    plans = [scenario_for(target, each) for target in options.targets for each in chosen]
    connections = max([*direct, *(each.backends + each.pools for each in plans if each), 0]) + 50
    with ScratchPostgres({"max_connections": connections, "shared_buffers": "256MB"}) as postgres:
        print(describe_setup(postgres, options))
        address = ["-h", postgres.host, "-p", str(postgres.port), "-U", postgres.user, "postgres"]
        load = [postgres.binary("pgbench"), "--initialize", f"--scale={options.scale}", *address]
        loaded = subprocess.run(load, capture_output=True, text=True)
        if loaded.returncode:
            raise BenchError(f"pgbench could not create its tables:\n{loaded.stderr}")
        results = {}
        for name in names:
            if name == "memory":
                report_memory(postgres)
            elif name == "topology":
                report_topology(postgres, options.workers)
            else:
                results[name] = run_scenario(postgres, name, options)
        if results and "pgbouncer" in options.targets:
            print(f"\n{summary(SCENARIOS, results)}")


if __name__ == "__main__":
    try:
        main()
    except (BenchError, ChildPoolerError, ScratchPostgresError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
