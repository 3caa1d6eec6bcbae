"""PgBouncer's one line of statistics for all pools."""

import logging

from msgspec.structs import astuple

from pgbaton.actors.runtime.base.views import PoolView, Totals

log = logging.getLogger("pgbaton.stats")

_LINE = (
    "stats: {xacts_per_s} xacts/s, {queries_per_s} queries/s, "
    "{client_parses_per_s} client parses/s, {server_parses_per_s} server parses/s, "
    "{binds_per_s} binds/s, {client_logins_per_s} client logins/s, "
    "in {in_bytes_per_s} B/s, out {out_bytes_per_s} B/s, "
    "xact {xact_us} us, query {query_us} us, wait {wait_us} us"
)


class StatsLine:
    def __init__(self) -> None:
        self._total = Totals()

    def add(self, pool: PoolView) -> None:
        pairs = zip(astuple(self._total), astuple(pool.last_period), strict=True)
        self._total = Totals(*(so_far + more for so_far, more in pairs))

    def end(self, period_s: float) -> None:
        total = self._total
        counts = {
            "xacts": total.transactions,
            "queries": total.queries,
            "client_parses": total.client_parses,
            # A client's Parse always reaches the server.
            "server_parses": total.client_parses + total.binds_missed,
            "binds": total.binds_hit + total.binds_missed,
            "client_logins": total.logins,
            "in_bytes": total.bytes_sent,
            "out_bytes": total.bytes_received,
        }
        fields = {f"{name}_per_s": int(count / period_s) for name, count in counts.items()} | {
            "xact_us": total.transaction_us // max(total.transactions, 1),
            "query_us": total.query_us // max(total.queries, 1),
            "wait_us": total.wait_us // max(total.leases, 1),
        }
        log.info("%s", _LINE.format_map(fields), extra={"fields": fields})
