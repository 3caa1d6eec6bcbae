"""Runs recorded demand through the simulator."""

import statistics
from array import array
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from pgbaton.actors import messages as m
from pgbaton.actors.pool.state import IDLE, PROBING, PoolState
from pgbaton.actors.runtime.simulation.conditions import Conditions, Span
from pgbaton.actors.runtime.simulation.demand import ClientScript, Turn
from pgbaton.actors.runtime.simulation.simulator import Simulator
from pgbaton.actors.runtime.simulation.totals import PoolTotals
from pgbaton.actors.topology.planner import PoolKey
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.replay.what_if.recording import PoolRecording

# Long enough for a pool to stop hoping for a returned backend and open one for each client.
_WARM_HOLD_US = 2_000_000
_SLICE_US = 100_000


@dataclass
class Scenario:
    settings: Settings
    seed: int
    origin_us: int = 0  # The trace's start, on the clock of `initial`.
    duration_us: int = 0
    initial: dict[PoolKey, PoolState] = field(default_factory=dict)
    pools: dict[PoolKey, PoolRecording] = field(default_factory=dict)
    reloads: list[tuple[int, Settings]] = field(default_factory=list)
    commands: list[tuple[int, PoolKey, m.SetPaused | m.Reconnect]] = field(default_factory=list)


def predict(scenario: Scenario, progress: Callable[[float], None]) -> dict[PoolKey, PoolTotals]:
    simulator = Simulator(
        scenario.settings, scenario.seed, Conditions(connect_us=(1, 1)), checked=False
    )
    network, pools = simulator.network, scenario.pools.values()
    _warm_up(simulator, scenario)
    start_us, usual = network.now_us, Conditions()
    network.conditions = Conditions(
        connect_us=_span((us for pool in pools for us in pool.connects_us), usual.connect_us),
        close_us=_span((us for pool in pools for us in pool.closes_us), usual.close_us),
    )

    def command(key: PoolKey, message: m.Message) -> None:
        if address := simulator.route(key):
            network.send(replace(message, to=address))

    for at_us, settings in scenario.reloads:
        network.at(start_us + at_us, partial(simulator.reload, settings))
    for at_us, key, message in scenario.commands:
        network.at(start_us + at_us, partial(command, key, message))
    end_us = start_us + scenario.duration_us
    all_holds_us = array("q", (us for pool in pools for us in pool.known_holds_us()))
    for key, pool in scenario.pools.items():
        simulator.add(pool.scripts(key, start_us, all_holds_us))
        network.at(end_us, partial(command, key, m.SetPaused("", False)))
    requests = sum(len(each.holds_us) for pool in pools for each in pool.clients.values())
    while simulator.clients.unfinished or network.now_us < end_us:
        simulator.run(network.now_us + _SLICE_US)
        done = sum(
            len(each.waits_us) + each.errors.total() for each in simulator.pool_totals.values()
        )
        progress(done / max(requests, 1))
    return {key: simulator.pool_totals[key] for key in scenario.pools}


def _span(durations_us: Iterable[int], usual: Span) -> Span:
    """The middle half, so that one slow connect does not set the pace for all."""
    seen = list(durations_us)
    if len(seen) < 2:
        return (seen[0], seen[0]) if seen else usual
    low, _, high = statistics.quantiles(seen, method="inclusive")
    return int(low), int(high)


def _warm_up(simulator: Simulator, scenario: Scenario) -> None:
    """Opens the backends the trace began with, as far as the new settings allow, at their ages."""
    addresses = simulator.registry.addresses
    initial = {key: pool for key, pool in scenario.initial.items() if simulator.route(key)}
    for key, recorded in initial.items():
        count = min(recorded.open_count(), simulator.registry.pool_limits[key].size)
        simulator.add(ClientScript(key, iter([Turn(0, 0, _WARM_HOLD_US)])) for _ in range(count))
    while simulator.clients.unfinished:
        simulator.run(simulator.network.now_us + _SLICE_US)
    shift_us = simulator.network.now_us - scenario.origin_us
    for key, recorded in initial.items():
        pool = simulator.network.actors[addresses[key]]
        assert isinstance(pool, PoolState)
        opened = (each for each in recorded.backends.values() if IDLE <= each.phase <= PROBING)
        for backend, original in zip(pool.idle, opened, strict=False):
            backend.opened_us = original.opened_us + shift_us
            pool.set_expiry(backend)
        # Anticipation and the choice of a donor go by these, which the warm-up has skewed.
        pool.holds, pool.p95_us, pool.p99_us = recorded.holds, recorded.p95_us, recorded.p99_us
        pool.holds.window_end_us += shift_us
        if recorded.paused:
            simulator.network.send(m.SetPaused(pool.address, True))
    simulator.pool_totals.clear()
