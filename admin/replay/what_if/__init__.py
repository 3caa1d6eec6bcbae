"""`pgbaton replay --set`: what the recorded demand would have met under other settings."""

import sys
import time
from collections.abc import Callable, Iterable, Sequence

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.trace.format import EntryChanged, Reconfigured, Snapshot, Spawn, Step
from pgbaton.actors.runtime.trace.reader import TraceReader
from pgbaton.actors.topology.planner import Planner, PoolKey, Topology
from pgbaton.actors.topology.routing import template_for
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.replay.pool_states import pools_in
from pgbaton.admin.replay.progress import LOG_PERIOD_S, with_progress
from pgbaton.admin.replay.what_if.overrides import settings_with
from pgbaton.admin.replay.what_if.prediction import Scenario, predict
from pgbaton.admin.replay.what_if.recording import PoolRecording
from pgbaton.admin.replay.what_if.report import comparison


def what_if(reader: TraceReader, assignments: Sequence[str]) -> str:
    """Raises ConfigError for a mistake in `assignments`."""
    scenario = read_scenario(reader, assignments)
    before = _plan(settings_with(reader.header.settings, ()), scenario.pools)
    after = _plan(scenario.settings, scenario.pools)
    batching = [key for key, limits in after.pools.items() if limits.batch_size > 1]
    text = comparison(scenario.pools, predict(scenario, _progress()), batching)
    if before == after and not scenario.reloads:
        text += "\n\nThese settings leave the limits of every pool and cap as they were."
    return text


def _plan(settings: Settings, keys: Iterable[PoolKey]) -> Topology:
    """With the pools that the trace's clients started."""
    planner = Planner(settings)
    for key in keys:
        if key not in planner.topology.pools and (user := template_for(settings, key)):
            planner.add(key[0], user)
    return planner.topology


def read_scenario(reader: TraceReader, assignments: Sequence[str]) -> Scenario:
    header = reader.header
    scenario = Scenario(settings_with(header.settings, assignments), header.seed, header.start_us)
    keys: dict[m.Address, PoolKey] = {}
    entries = dict(header.settings["pools"])
    for record in with_progress(reader):
        if isinstance(record, Step):
            now_us = scenario.duration_us = record.now_us - header.start_us
            message = record.message
            if message.to in keys:
                scenario.pools[keys[message.to]].step(now_us, message, record.outputs)
                if isinstance(message, m.SetPaused | m.Reconnect):
                    scenario.commands.append((now_us, keys[message.to], message))
        elif isinstance(record, EntryChanged) and record.entry is None:
            entries.pop(record.name, None)
        elif isinstance(record, EntryChanged):
            entries[record.name] = record.entry
        elif isinstance(record, Reconfigured):
            settings = settings_with(
                {"pools": entries} | record.settings, assignments, reloaded=True
            )
            scenario.reloads.append((record.now_us - header.start_us, settings))
        elif isinstance(record, Snapshot | Spawn):
            for pool in pools_in(record):
                if pool.address not in keys:
                    key = keys[pool.address] = pool.limits.database, pool.limits.user
                    scenario.pools.setdefault(key, PoolRecording()).resume(pool)
                    if isinstance(record, Snapshot) and not pool.retired:
                        scenario.initial[key] = pool
    for recording in scenario.pools.values():
        recording.finish(scenario.duration_us)
    return scenario


def _progress() -> Callable[[float], None]:
    due_s = time.monotonic() + LOG_PERIOD_S

    def show(fraction: float) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + LOG_PERIOD_S
            print(f"Simulated {fraction:.0%} of the requests", file=sys.stderr, flush=True)

    return show
