"""The janitor actor: starts each housekeeping cycle, and rations closes over all pools."""

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.limits import FOREVER, JANITOR, RetainLimits
from pgbaton.actors.messages import RUNTIME, Message, Outbox

_GATHER_US = 10_000


class Janitor(Actor):
    def __init__(self) -> None:
        self.limits = RetainLimits(period_us=FOREVER, max_closes=0, pools=())
        self.cycle_at_us = FOREVER
        self.choose_at_us = FOREVER
        self.expired: list[m.BackendExpired] = []

    def handle(self, message: Message, now_us: int, out: Outbox) -> None:
        if isinstance(message, m.ConfigureJanitor):
            self.limits = message.limits
            if now_us + self.limits.period_us < self.cycle_at_us:
                self._plan_cycle(now_us, out)
        elif isinstance(message, m.BackendExpired):
            if not self.expired:
                self.choose_at_us = now_us + min(_GATHER_US, self.limits.period_us // 2)
                out.append(m.SetTimer(RUNTIME, JANITOR, self.choose_at_us))
            self.expired.append(message)
        elif isinstance(message, m.Tick):
            if now_us >= self.choose_at_us:
                self._close_oldest(out)
            if now_us >= self.cycle_at_us:
                out.extend(m.Retain(pool, JANITOR) for pool in self.limits.pools)
                self._plan_cycle(now_us, out)
        else:
            raise TypeError(f"the janitor cannot handle {type(message).__name__}")

    def _plan_cycle(self, now_us: int, out: Outbox) -> None:
        self.cycle_at_us = now_us + self.limits.period_us
        out.append(m.SetTimer(RUNTIME, JANITOR, self.cycle_at_us))

    def _close_oldest(self, out: Outbox) -> None:
        self.expired.sort(key=lambda report: -report.age_us)
        for report in self.expired[: self.limits.max_closes or None]:
            out.append(m.CloseExpired(report.pool, report.backend))
        self.expired = []
        self.choose_at_us = FOREVER
