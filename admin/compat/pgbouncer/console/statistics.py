"""SHOW STATS and its relatives: one set of figures in four layouts."""

import time
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from msgspec.structs import astuple

from pgbaton.actors.runtime.base.views import Totals
from pgbaton.actors.runtime.stats.merging import added
from pgbaton.admin.compat.pgbouncer import CONSOLE_DATABASE
from pgbaton.admin.compat.pgbouncer.console.tables import SECOND_US, show
from pgbaton.admin.console.grammar import Call
from pgbaton.admin.console.reports import mean, recent_period
from pgbaton.admin.console.results import Row

_COUNTS = "server_assignment_count xact_count query_count"
_TIMES = "xact_time query_time wait_time"
_PARSES = "client_parse_count server_parse_count bind_count"
_LOGINS = "client_login_count"
_FINE = 1000  # Rates are summed in thousandths, so that many slow pools do not add up to 0.


class _Statistics(NamedTuple):
    total: Totals = Totals()
    recent: Totals = Totals()
    rate: Totals = Totals()

    def plus(self, other: "_Statistics") -> "_Statistics":
        return _Statistics(*map(added, self, other))

    def totals(self) -> Row:
        total = self.total
        return _figures(total, (total.transaction_us, total.query_us, total.wait_us))

    def averages(self) -> Row:
        recent = self.recent
        times = (
            mean(recent.transaction_us, recent.transactions),
            mean(recent.query_us, recent.queries),
            mean(recent.wait_us, recent.leases),
        )
        return _figures(Totals(*(each // _FINE for each in astuple(self.rate))), times)


def _figures(of: Totals, times: tuple[int, int, int]) -> Row:
    return (
        *(of.leases, of.transactions, of.queries),
        *(of.bytes_sent, of.bytes_received),  # PgBouncer sees them from the client's side.
        *times,
        # A client's Parse always reaches the server.
        *(of.client_parses, of.client_parses + of.binds_missed, of.binds_hit + of.binds_missed),
        of.logins,
    )


def _statistics_of(total: Totals, recent: Totals, period_us: int) -> _Statistics:
    rates = (mean(each * SECOND_US * _FINE, period_us) for each in astuple(recent))
    return _Statistics(total, recent, Totals(*rates))


async def _by_database(call: Call) -> list[tuple[str, _Statistics]]:
    control = call.pooler.control
    statistics = defaultdict[str, _Statistics](_Statistics)
    for pool in await control.reports.pools():
        own = _statistics_of(pool.totals, *recent_period(pool))
        statistics[pool.database] = statistics[pool.database].plus(own)
    process = await control.reports.process()
    asked = process.console_queries
    console = Totals(transactions=asked, queries=asked, logins=process.console_logins)
    age_us = max(int((time.time() - process.started_at) * SECOND_US), 0)
    statistics[CONSOLE_DATABASE] = _statistics_of(console, console, age_us)
    return [(name, statistics[name]) for name in sorted(statistics)]


def _prefixed(prefix: str, names: str) -> str:
    return " ".join(prefix + name for name in names.split())


@show(
    "STATS",
    f"""database:t {_prefixed("total_", f"{_COUNTS} received sent {_TIMES} {_PARSES} {_LOGINS}")}
    {_prefixed("avg_", f"{_COUNTS} recv sent {_TIMES} {_PARSES} {_LOGINS}")}""",
)
async def _stats(call: Call) -> Iterable[Row]:
    return ((name, *each.totals(), *each.averages()) for name, each in await _by_database(call))


_PLAIN = f"database:t {_COUNTS} bytes_received bytes_sent {_TIMES}"


@show("STATS_TOTALS", f"{_PLAIN} {_PARSES} {_LOGINS}")
async def _stats_totals(call: Call) -> Iterable[Row]:
    return ((name, *each.totals()) for name, each in await _by_database(call))


@show("STATS_AVERAGES", f"{_PLAIN} {_prefixed('avg_', f'{_PARSES} {_LOGINS}')}")
async def _stats_averages(call: Call) -> Iterable[Row]:
    return ((name, *each.averages()) for name, each in await _by_database(call))


@show("TOTALS", "name:t value")
async def _totals(call: Call) -> Iterable[Row]:
    whole = _Statistics()
    for _, each in await _by_database(call):
        whole = whole.plus(each)
    names = f"{_COUNTS} client_bytes server_bytes {_TIMES} {_prefixed('ps_', _PARSES)} {_LOGINS}"
    labels = f"{_prefixed('total_', names)} {_prefixed('avg_', names)}".split()
    return zip(labels, (*whole.totals(), *whole.averages()), strict=True)
