"""The pools that a record brings into being."""

from pgbaton.actors.pool.state import PoolState
from pgbaton.actors.runtime.trace.format import Snapshot, Spawn
from pgbaton.actors.runtime.trace.snapshot import restore


def pools_in(record: Snapshot | Spawn) -> list[PoolState]:
    states = record.actors if isinstance(record, Snapshot) else [record.actor]
    return [actor for actor in map(restore, states) if isinstance(actor, PoolState)]
