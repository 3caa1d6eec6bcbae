"""What each pool did in the last statistics period, read from counters that exist anyway."""

import json
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from pgbaton.actors.durations import spelt
from pgbaton.actors.latency import bucket_limit_us, bucket_of, percentile_us
from pgbaton.actors.runtime.base.tasks import in_slices, spawn
from pgbaton.actors.runtime.base.views import PoolView
from pgbaton.actors.runtime.process.control import Control

log = logging.getLogger("pgbaton.stats")
pool_log = logging.getLogger("pgbaton.pool")

SLOW_CHECKOUT_US = 500_000
_FIRST_SLOW_BUCKET = bucket_of(SLOW_CHECKOUT_US)


def statistics_logger(
    control: Control, new_summary: Callable[[], "PeriodSummary"]
) -> Callable[[], None]:
    """To be called at the end of every period."""
    reporter = PeriodReporter(control, new_summary)

    def period_ended() -> None:
        spawn(reporter.report())

    return period_ended


def logfmt(fields: Mapping[str, object]) -> str:
    def written(text: str) -> str:
        return text if re.fullmatch(r"[\w.@/:-]+", text) else json.dumps(text, ensure_ascii=False)

    return " ".join(f"{key}={written(str(value))}" for key, value in fields.items())


class PeriodSummary(Protocol):
    def add(self, pool: PoolView) -> None: ...

    def end(self, period_s: float) -> None: ...


class LinePerPool:
    def add(self, pool: PoolView) -> None:
        if _was_in_use(pool):
            fields = _figures(pool)
            log.info("%s", logfmt(fields), extra={"fields": fields})

    def end(self, period_s: float) -> None:
        """Each pool has had its line."""


class PeriodReporter:
    def __init__(self, control: Control, new_summary: Callable[[], PeriodSummary]) -> None:
        self._new_summary = new_summary
        self._control = control
        self._slow_before: dict[tuple[str, str], Sequence[int]] = {}

    async def report(self) -> None:
        slow: dict[tuple[str, str], Sequence[int]] = {}
        general = self._control.settings.general
        wanted = general.log_stats and log.isEnabledFor(logging.INFO)
        summary = self._new_summary()
        async for pool in in_slices(await self._control.reports.pools()):
            key = (pool.database, pool.user)
            slow[key] = pool.waits.ever[_FIRST_SLOW_BUCKET:]
            _warn_of_slow_checkouts(pool, slow[key], self._slow_before.get(key, []))
            if wanted:
                summary.add(pool)
        self._slow_before = slow
        if wanted:
            summary.end(general.stats_period / 1000)


def _warn_of_slow_checkouts(pool: PoolView, now: Sequence[int], before: Sequence[int]) -> None:
    added = [count - (before[i] if i < len(before) else 0) for i, count in enumerate(now)]
    if len(now) < len(before) or any(count < 0 for count in added):
        added = list(now)  # The pool was replaced, and counts from nothing.
    if any(added):
        longest = _FIRST_SLOW_BUCKET + max(i for i, count in enumerate(added) if count)
        pool_log.warning(
            "[%s@%s] slow checkout: %d waited %s or more, the longest up to %s",
            pool.user,
            pool.database,
            sum(added),
            spelt(SLOW_CHECKOUT_US),
            spelt(bucket_limit_us(longest)),
        )


def _was_in_use(pool: PoolView) -> bool:
    period = pool.last_period
    busy = pool.clients_active or pool.clients_waiting
    return bool(busy or period.queries or period.logins or period.errors)


def _figures(pool: PoolView) -> dict[str, object]:
    period, seconds = pool.last_period, max(pool.period_us, 1) / 1e6
    return {
        "database": pool.database,
        "user": pool.user,
        "qps": round(period.queries / seconds, 1),
        "tps": round(period.transactions / seconds, 1),
        "errors": period.errors,
        "logins": period.logins,
        "cl_active": pool.clients_active,
        "cl_idle": pool.clients_idle,
        "cl_waiting": pool.clients_waiting,
        "sv_active": pool.servers_active,
        "sv_idle": pool.servers_idle,
        "bytes_sent": period.bytes_sent,
        "bytes_received": period.bytes_received,
        "query_p50_ms": percentile_us(pool.queries.recent, 50) / 1000,
        "query_p99_ms": percentile_us(pool.queries.recent, 99) / 1000,
        "xact_p99_ms": percentile_us(pool.transactions.recent, 99) / 1000,
        "wait_p99_ms": percentile_us(pool.waits.recent, 99) / 1000,
    }
