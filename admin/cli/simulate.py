"""`pgbaton simulate`: reads a workload file, runs it against a config, and reports."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from pgbaton.actors.limits import FOREVER
from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.demand import GeneratedClients, generated
from pgbaton.actors.runtime.simulation.simulator import Simulator
from pgbaton.actors.runtime.simulation.totals import PoolTotals
from pgbaton.actors.topology.planner import PoolKey
from pgbaton.actors.topology.settings import Section, Settings
from pgbaton.admin.config.binder import Binder
from pgbaton.admin.config.errors import ConfigError, ConfigProblem, KeyPath, near_miss
from pgbaton.admin.config.text import read_text
from pgbaton.admin.config.yaml_reader import parse_yaml
from pgbaton.admin.logs.formats import escape_controls

# Milliseconds, with fractions: many transactions take less than one.
_WEEK_MS = 7 * 86_400_000
Duration = Annotated[float, Meta(ge=0, le=_WEEK_MS, extra={"unit": "duration"})]
PositiveDuration = Annotated[float, Meta(ge=0.001, le=_WEEK_MS, extra={"unit": "duration"})]

_HEADINGS = ("database", "user", "served", "p50 ms", "p99 ms", "max ms", "errors", "connects")


class ClientGroup(Section, frozen=True, kw_only=True):
    database: str
    user: str
    count: Annotated[int, Meta(ge=1, le=100_000)]
    hold: PositiveDuration
    think: Duration = 0
    start: Duration = 0
    stop: Duration | None = None


class Workload(Section, frozen=True, kw_only=True):
    duration: PositiveDuration
    connect_time: PositiveDuration = 5
    clients: tuple[ClientGroup, ...]


def load_workload(path: str | Path, settings: Settings) -> Workload:
    """Raises ConfigError for the first mistake."""
    binder = Binder(Workload)
    try:
        workload = binder.bind_document(parse_yaml(read_text(Path(path))))
        for key, problem in _conflicts(workload, settings):
            raise ConfigProblem(problem, binder.line_of(key), key)
    except ConfigProblem as error:
        raise ConfigError(str(path), error) from None
    return workload


def _conflicts(workload: Workload, settings: Settings) -> Iterator[tuple[KeyPath, str]]:
    if not workload.clients:
        yield ("clients",), "expected at least one group of clients"
    for index, group in enumerate(workload.clients):
        key = ("clients", index)
        if group.database not in settings.pools:
            yield (*key, "database"), _not_among("pools", group.database, list(settings.pools))
            continue
        users = [user.username for user in settings.pools[group.database].users]
        if group.user not in users:
            yield (*key, "user"), _not_among("users of this pool", group.user, users)
        if group.start >= workload.duration:
            yield (*key, "start"), "expected a time before the end of `duration`"
        if group.stop is not None and group.stop <= group.start:
            yield (*key, "stop"), "expected a time after `start`"


def _not_among(what: str, name: str, names: list[str]) -> str:
    suggestion = near_miss(name, names)
    hint = f'; did you mean "{suggestion}"?' if suggestion else ""
    return f'"{name}" is not among the config\'s {what}{hint}'


def _us(milliseconds: float) -> int:
    return round(milliseconds * 1000)


def run_workload(settings: Settings, workload: Workload, seed: int) -> dict[PoolKey, PoolTotals]:
    groups = [
        GeneratedClients(
            (group.database, group.user),
            group.count,
            _us(group.hold),
            _us(group.think),
            _us(group.start),
            _us(workload.duration if group.stop is None else min(group.stop, workload.duration)),
        )
        for group in workload.clients
    ]
    connect_us = _us(workload.connect_time)
    conditions = Conditions(connect_us=(connect_us * 4 // 5, connect_us * 6 // 5))
    simulator = Simulator(settings, seed, conditions, checked=False)
    simulator.add(generated(groups, seed))
    simulator.run(_us(workload.duration))
    simulator.run_out(FOREVER)
    return {group.pool: PoolTotals() for group in groups} | simulator.pool_totals


def report(pool_totals: Mapping[PoolKey, PoolTotals]) -> str:
    rows = [[*_HEADINGS, "evictions"]]
    causes = []
    for key, totals in pool_totals.items():
        database, user = map(escape_controls, key)
        waits = [
            f"{totals.wait_us(p) / 1000:.1f}" if totals.waits_us else "-" for p in (50, 99, 100)
        ]
        counts = map(str, (totals.errors.total(), totals.connects, totals.evictions))
        rows.append([database, user, str(len(totals.waits_us)), *waits, *counts])
        causes += [f"{user}@{database}: {n} {cause}" for cause, n in totals.errors.most_common()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(widths[column]) if column < 2 else cell.rjust(widths[column])
            for column, cell in enumerate(row)
        )
        for row in rows
    ]
    return "\n".join(lines + (["", "Errors:", *causes] if causes else []))
