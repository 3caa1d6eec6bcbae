"""What clients ask for: generated from a description, or listed request by request."""

from collections.abc import Iterable, Iterator
from itertools import cycle
from random import Random
from typing import NamedTuple

from pgbaton.actors.limits import FOREVER
from pgbaton.actors.topology.planner import PoolKey


class Turn(NamedTuple):
    """A request, made at `at_us` but no sooner than `think_us` after the one before ended."""

    at_us: int
    think_us: int
    hold_us: int
    batch_key: int = 0  # If not 0, it may be batched with others of the same number.


class ClientScript(NamedTuple):
    """One client's requests. It makes none from `stop_us` on."""

    pool: PoolKey
    turns: Iterator[Turn]
    stop_us: int = FOREVER


class Arrival(NamedTuple):
    at_us: int
    session: int
    pool: PoolKey
    hold_us: int


class GeneratedClients(NamedTuple):
    """Clients that each hold a backend, think, and ask again. Both times are means."""

    pool: PoolKey
    clients: int
    hold_us: int
    think_us: int = 0
    start_us: int = 0
    stop_us: int = FOREVER
    batch_keys: tuple[int, ...] = (0,)  # Of each client's requests, in rotation.


def listed(arrivals: Iterable[Arrival]) -> list[ClientScript]:
    """A request that arrives while its session is busy is made as soon as the session is free."""
    turns: dict[tuple[int, PoolKey], list[Turn]] = {}
    for at_us, session, pool, hold_us in sorted(arrivals, key=lambda arrival: arrival[0]):
        turns.setdefault((session, pool), []).append(Turn(at_us, 0, hold_us))
    return [ClientScript(pool, iter(each)) for (_, pool), each in turns.items()]


def generated(mock_auths: Iterable[GeneratedClients], seed: int) -> list[ClientScript]:
    """Each client has its own random stream, so other settings meet the same demand."""
    seeds = Random(seed)
    return [
        ClientScript(crowd.pool, _turns(crowd, Random(seeds.getrandbits(64))), crowd.stop_us)
        for crowd in mock_auths
        for _ in range(crowd.clients)
    ]


def _turns(crowd: GeneratedClients, random: Random) -> Iterator[Turn]:
    def think_us() -> int:
        return int(crowd.think_us * random.expovariate(1))

    def hold_us() -> int:
        return max(1, int(crowd.hold_us * random.uniform(0.5, 1.5)))

    batch_keys = cycle(crowd.batch_keys)
    yield Turn(crowd.start_us + think_us(), 0, hold_us(), next(batch_keys))
    while True:
        yield Turn(0, think_us(), hold_us(), next(batch_keys))
