"""Demand that is listed request by request."""

from collections.abc import Iterable
from typing import NamedTuple

from pgbaton.actors.runtime.simulation.demand import ClientScript, Turn
from pgbaton.actors.topology.planner import PoolKey


class Arrival(NamedTuple):
    at_us: int
    session: int
    pool: PoolKey
    hold_us: int


def listed(arrivals: Iterable[Arrival]) -> list[ClientScript]:
    """A request that arrives while its session is busy is made as soon as the session is free."""
    turns: dict[tuple[int, PoolKey], list[Turn]] = {}
    for at_us, session, pool, hold_us in sorted(arrivals, key=lambda arrival: arrival[0]):
        turns.setdefault((session, pool), []).append(Turn(at_us, 0, hold_us))
    return [ClientScript(pool, iter(each)) for (_, pool), each in turns.items()]
