"""Traces of simulated crowds, and the command that reads them."""

from typer.testing import CliRunner

from pgbaton.actors.runtime.simulation.demand import generated
from pgbaton.actors.runtime.simulation.simulator import Simulator
from pgbaton.actors.runtime.trace.format import Snapshot, Step, new_header
from pgbaton.actors.runtime.trace.snapshot import capture
from pgbaton.actors.runtime.trace.writer import TraceWriter
from pgbaton.admin.cli.commands import app


def record_clients(path, settings, groups):
    """Returns the simulator's own tallies."""
    simulator = Simulator(settings, 1, checked=False)
    network = simulator.network
    for group in groups:
        simulator.route(group.pool)
    pools = simulator.registry.addresses.values()
    with TraceWriter(path, new_header(settings, 1, 0)) as writer:
        writer.write(Snapshot(0, [capture(network.actors[pool]) for pool in pools], []))
        network.observers.append(lambda *delivery: writer.write(Step(*delivery)))
        simulator.add(generated(groups, 1))
        simulator.run_out(60_000_000)
        simulator.run(network.now_us)
    return simulator.pool_totals


def replay(*arguments):
    return CliRunner().invoke(app, ["replay", *map(str, arguments)])
