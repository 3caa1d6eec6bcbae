"""The janitor actor: starts each housekeeping cycle, and rations closes over all pools."""

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.limits import FOREVER, JANITOR, RetainLimits
from pgbaton.actors.messages import RUNTIME, Message, Outbox

_GATHER_US = 10_000
# Thousands of pools at once would hold up every query.
_POOLS_PER_TICK = 100
_TICK_US = 1000


class Janitor(Actor):
    def __init__(self, pools: tuple[str, ...] = ()) -> None:
        self.limits = RetainLimits(period_us=FOREVER, max_closes=0, pools=())
        self.pools = dict.fromkeys(pools)  # Those of `limits`, with the changes since.
        self.unvisited: list[str] = []  # In this cycle.
        self.cycle_at_us = FOREVER
        self.choose_at_us = FOREVER
        self.expired: list[m.BackendExpired] = []

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if isinstance(message, m.ConfigureJanitor):
            self.limits, self.pools = message.limits, dict.fromkeys(message.limits.pools)
            if now_us + self.limits.period_us < self.cycle_at_us:
                self._plan_cycle(now_us, out)
        elif isinstance(message, m.PoolsChanged):
            self.pools.update(dict.fromkeys(message.added))
            for pool in message.removed:
                self.pools.pop(pool, None)
        elif isinstance(message, m.BackendExpired):
            if not self.expired:
                self.choose_at_us = now_us + min(_GATHER_US, self.limits.period_us // 2)
                out.append(m.SetTimer(RUNTIME, JANITOR, self.choose_at_us))
            self.expired.append(message)
        elif isinstance(message, m.Tick):
            self._tick(now_us, out)
        else:
            raise TypeError(f"the janitor cannot handle {type(message).__name__}")

    def _tick(self, now_us: int, out: Outbox) -> None:
        if self.unvisited:
            self._visit(out)
            out.append(m.SetTimer(RUNTIME, JANITOR, now_us + _TICK_US))
            return
        if now_us >= self.choose_at_us:
            self._close_oldest(out)
        if now_us >= self.cycle_at_us:
            self.unvisited = list(self.pools)
            self._visit(out)
            self._plan_cycle(now_us, out)
            if self.unvisited:
                out.append(m.SetTimer(RUNTIME, JANITOR, now_us + _TICK_US))

    def _visit(self, out: Outbox) -> None:
        visited = self.unvisited[:_POOLS_PER_TICK]
        del self.unvisited[:_POOLS_PER_TICK]
        out.extend(m.Retain(pool, JANITOR) for pool in visited if pool in self.pools)

    def _plan_cycle(self, now_us: int, out: Outbox) -> None:
        self.cycle_at_us = now_us + self.limits.period_us
        out.append(m.SetTimer(RUNTIME, JANITOR, self.cycle_at_us))

    def _close_oldest(self, out: Outbox) -> None:
        self.expired.sort(key=lambda report: -report.age_us)
        for report in self.expired[: self.limits.max_closes or None]:
            out.append(m.CloseExpired(report.pool, report.backend))
        self.expired = []
        self.choose_at_us = FOREVER
