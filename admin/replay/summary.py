"""Totals for each pool and the longest waits, from the record, so they outlast a divergence."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pgbaton.actors import messages as m
from pgbaton.actors.durations import spelt
from pgbaton.actors.pool.state import PoolState
from pgbaton.actors.runtime.trace.format import Record, Snapshot, Step
from pgbaton.actors.runtime.trace.replayer import Replayer
from pgbaton.admin.replay.clock import TraceClock
from pgbaton.admin.replay.names import counted, pool_name

LONGEST_SHOWN = 5
_TALLIED = {
    m.Lease: "lease",
    m.CheckoutFailed: "refusal",
    m.OpenBackend: "connect",
    m.CloseBackend: "close",
    m.Evicted: "eviction",
}


class Wait(NamedTuple):
    duration_us: int
    since_us: int
    client: int
    pool: str
    outcome: str


class Summary:
    def __init__(self, replayer: Replayer, clock: TraceClock) -> None:
        self._replayer = replayer
        self._clock = clock
        self._tallies: defaultdict[m.Address, Counter[str]] = defaultdict(Counter)
        self._waiting: dict[m.Address, tuple[int, m.Address]] = {}  # Since when, at which pool.
        self._longest: list[Wait] = []

    def observe(self, record: Record) -> Iterator[str]:
        if isinstance(record, Step):
            self._step(record)
        elif isinstance(record, Snapshot):
            self._waiting = {
                waiter.session: (waiter.since_us, address)
                for address, pool in self._replayer.actors.items()
                if isinstance(pool, PoolState)
                for waiter in pool.waiters
            }
        return iter(())

    def conclude(self, others: Sequence["Summary"] = ()) -> Iterator[str]:
        """`others` are those of further processes, on clocks with the same origin."""
        parts = [self, *others]
        span = spelt(max(0, *(part._replayer.now_us - part._clock.start_us for part in parts)))
        messages = counted(sum(part._replayer.steps for part in parts), "message")
        yield f"{messages} over {span}, from {self._clock.wall(self._clock.start_us)}"
        pool_totals: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for part in parts:
            for pool, totals in part._tallies.items():
                pool_totals[pool_name(pool)] += totals
            for client in list(part._waiting):
                part._end_wait(client, part._replayer.now_us, "still waiting at the end")
        for name, totals in pool_totals.items():
            figures = ", ".join(counted(totals[noun], noun) for noun in _TALLIED.values())
            if totals["batched"]:
                figures += f"; {counted(totals['batched'], 'lease')} in batches"
            yield f"  {name}: {figures}"
        waits = [(wait, part._clock) for part in parts for wait in part._longest]
        yield "Longest waits (--explain CLIENT says why):" if waits else "No client waited."
        for wait, clock in heapq.nlargest(LONGEST_SHOWN, waits, key=lambda each: each[0]):
            yield (
                f"  client {wait.client} waited {spelt(wait.duration_us)} for {wait.pool}"
                f" from {clock.offset(wait.since_us)}: {wait.outcome}"
            )

    def _step(self, step: Step) -> None:
        message = step.message
        if isinstance(message, m.Checkout | m.Requeue):
            self._waiting[message.session] = (step.now_us, message.to)
        elif isinstance(message, m.Withdraw):
            self._end_wait(message.session, step.now_us, "cancelled or left")
        for output in step.outputs:
            if noun := _TALLIED.get(type(output)):
                self._tallies[message.to][noun] += 1
                if isinstance(output, m.Lease):
                    self._tallies[message.to]["batched"] += output.shared
                    self._end_wait(output.to, step.now_us, f"got connection {output.backend}")
                elif isinstance(output, m.CheckoutFailed):
                    self._end_wait(output.to, step.now_us, f"refused ({output.cause})")

    def _end_wait(self, client: m.Address, now_us: int, outcome: str) -> None:
        since_us, pool = self._waiting.pop(client, (now_us, ""))
        if now_us > since_us and isinstance(client, int):
            keep = heapq.heappush if len(self._longest) < LONGEST_SHOWN else heapq.heappushpop
            keep(self._longest, Wait(now_us - since_us, since_us, client, pool_name(pool), outcome))
