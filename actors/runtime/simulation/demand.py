"""What clients ask for, and demand generated from a description."""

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


class GeneratedClients(NamedTuple):
    """Clients that each hold a backend, think, and ask again. Both times are means."""

    pool: PoolKey
    clients: int
    hold_us: int
    think_us: int = 0
    start_us: int = 0
    stop_us: int = FOREVER
    batch_keys: tuple[int, ...] = (0,)  # Of each client's requests, in rotation.


def generated(groups: Iterable[GeneratedClients], seed: int) -> list[ClientScript]:
    """Each client has its own random stream, so other settings meet the same demand."""
    seeds = Random(seed)
    return [
        ClientScript(group.pool, _turns(group, Random(seeds.getrandbits(64))), group.stop_us)
        for group in groups
        for _ in range(group.clients)
    ]


def _turns(group: GeneratedClients, random: Random) -> Iterator[Turn]:
    def think_us() -> int:
        return int(group.think_us * random.expovariate(1))

    def hold_us() -> int:
        return max(1, int(group.hold_us * random.uniform(0.5, 1.5)))

    batch_keys = cycle(group.batch_keys)
    yield Turn(group.start_us + think_us(), 0, hold_us(), next(batch_keys))
    while True:
        yield Turn(0, think_us(), hold_us(), next(batch_keys))
