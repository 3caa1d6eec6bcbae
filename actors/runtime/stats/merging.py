"""Adds the views of several processes up into those of one pooler."""

from collections.abc import Callable, Hashable, Iterable
from itertools import zip_longest
from typing import Any, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors.runtime.base import views

_V = TypeVar("_V", bound=Struct)

# Every process reports these in full, or the largest is the answer. Other numbers are summed.
_LARGEST = frozenset(
    ("size", "floor", "oldest_wait_us", "oldest_active_us", "period_us", "age_us", "started_at")
)
_POOL_GAUGES = (
    "size min_size floor clients_idle clients_active clients_waiting cancels servers_active "
    "servers_idle servers_probing servers_login servers_closing servers_on_reserve oldest_wait_us "
    "oldest_active_us period_us cached_statements cached_statement_bytes pinned "
    "fingerprints_listed servers_unchecked servers_cancelled"
)
_LOOKUP_GAUGES = ("cache_entries", "dynamic_pools_current")


def _sum(left: Any, right: Any) -> Any:
    if isinstance(left, Struct):
        return added(left, right)
    if isinstance(left, dict):
        both = {key: _sum(left[key], right[key]) for key in left.keys() & right.keys()}
        return left | right | both
    if isinstance(left, tuple):
        return tuple(a + b for a, b in zip_longest(left, right, fillvalue=0))
    if isinstance(left, bool | str):
        return left or right
    return left + right


def added(left: _V, right: _V) -> _V:
    return type(left)(
        **{
            name: (max if name in _LARGEST else _sum)(getattr(left, name), getattr(right, name))
            for name in left.__struct_fields__
        }
    )


def merged(found: Iterable[_V], key: Callable[[_V], Hashable]) -> dict[Hashable, _V]:
    by_key: dict[Hashable, _V] = {}
    for view in found:
        name = key(view)
        by_key[name] = added(by_key[name], view) if name in by_key else view
    return by_key


def pool_counters(pool: views.PoolView) -> views.PoolView:
    """What still counts of a view once its process has gone."""
    return replace(
        pool,
        **dict.fromkeys(_POOL_GAUGES.split(), 0),
        paused=False,
        pins={},
        last_period=views.Totals(),
        queries=replace(pool.queries, recent=()),
        transactions=replace(pool.transactions, recent=()),
        waits=replace(pool.waits, recent=()),
    )


def process_counters(process: views.ProcessView) -> views.ProcessView:
    phases = {name: replace(each, recent=()) for name, each in process.connect_phases.items()}
    return replace(
        process,
        stopping=False,
        memory_bytes=0,
        logging_in=0,
        workers=0,
        console_clients=0,
        peer_cancels_waiting={},
        peer_cancels_sent={},
        connect_phases=phases,
    )


def lookup_counters(lookups: views.AuthQueryView) -> views.AuthQueryView:
    return replace(lookups, counts=lookups.counts | dict.fromkeys(_LOOKUP_GAUGES, 0))
