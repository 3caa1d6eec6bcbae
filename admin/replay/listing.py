"""`--json`: one message a line, with the clients, pools, connections and permits it concerns."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec

from pgbaton.actors import messages as m
from pgbaton.actors.pool.state import LEASED, PoolState
from pgbaton.actors.runtime.trace.format import Record, Snapshot, Step
from pgbaton.actors.runtime.trace.replayer import Replayer
from pgbaton.actors.session.actor import Session
from pgbaton.admin.replay.clock import TraceClock
from pgbaton.admin.replay.names import message_fields, pool_name


@dataclass(frozen=True)
class Filters:
    client: int | None = None
    pool: str | None = None
    connection: int | None = None
    permit: int | None = None
    since: str | None = None
    until: str | None = None


class Listing:
    """Keeps its own account of who holds what, from the record, to work past a divergence."""

    def __init__(
        self, replayer: Replayer, clock: TraceClock, filters: Filters, process: str = ""
    ) -> None:
        self._origin = {"process": process} if process else {}
        self._replayer = replayer
        self._clock = clock
        self._filters = filters
        self._since_us = None if filters.since is None else clock.parse(filters.since)
        self._until_us = None if filters.until is None else clock.parse(filters.until)
        self._holders: dict[tuple[m.Address, int], int] = {}  # (pool, connection): client
        self._held: dict[m.Address, int] = {}  # client: connection
        self._permits: dict[tuple[m.Address, int], tuple[m.Address, int]] = {}  # By (cap, permit).

    def observe(self, record: Record) -> Iterator[str]:
        if isinstance(record, Snapshot):
            self._read_holdings()
        elif isinstance(record, Step) and record.message.to != m.RUNTIME:
            yield from self._line(record.now_us, record.message, None)
            # Any other output gets its line when it is delivered.
            for output in record.outputs:
                if output.to == m.RUNTIME:
                    yield from self._line(record.now_us, output, record.message.to)

    def conclude(self) -> Iterator[str]:
        return iter(())

    def _read_holdings(self) -> None:
        for address, pool in self._replayer.actors.items():
            if isinstance(pool, PoolState):
                for number, backend in pool.backends.items():
                    self._permits |= dict.fromkeys(backend.permits.items(), (address, number))
                    if backend.phase == LEASED:
                        self._holders[address, number] = backend.holder
                        self._held |= dict.fromkeys(backend.holders(), number)

    def _line(self, now_us: int, message: m.Message, sender: m.Address | None) -> Iterator[str]:
        client, pool, connection, permit = self._concerns(message, sender or message.to)
        name, wanted = pool and pool_name(pool), self._filters
        if (
            wanted.client in (None, client)
            and wanted.connection in (None, connection)
            and wanted.permit in (None, permit)
            and (wanted.pool in (None, pool, name) or str(name).endswith(f"@{wanted.pool}"))
            and (self._since_us is None or now_us >= self._since_us)
            and (self._until_us is None or now_us <= self._until_us)
        ):
            line = {
                **self._origin,
                "step": self._replayer.steps,
                "offset_us": now_us - self._clock.start_us,
                "time": self._clock.wall(now_us),
                "client": client,
                "pool": name,
                "connection": connection,
                "permit": permit,
                "message": message_fields(message),
            }
            yield json.dumps(msgspec.to_builtins(line))

    def _concerns(
        self, message: m.Message, actor: m.Address
    ) -> tuple[int | None, m.Address | None, int | None, int | None]:
        client = actor if isinstance(actor, int) else getattr(message, "session", None)
        pool = actor if str(actor).startswith("pool/") else getattr(message, "pool", None) or None
        if pool is None and isinstance(session := self._replayer.actors.get(actor), Session):
            pool = session.pool
        connection = getattr(message, "backend", None) or self._held.get(actor)
        permit = getattr(message, "permit", None)
        if isinstance(message, m.Lease) and client is not None:
            self._holders[message.pool, message.backend] = client
            self._held[client] = message.backend
        elif isinstance(message, m.Checkin):
            holder = self._holders.pop((message.to, message.backend), None)
            client = message.batch_session or holder
            if client is not None and self._held.get(client) == message.backend:
                del self._held[client]
        elif isinstance(message, m.PermitGranted):
            self._permits[message.cap, message.permit] = (message.to, message.backend)
        elif isinstance(message, m.Evicted | m.PromotePermit):
            pool, connection = self._permits.get((message.to, message.permit), (pool, connection))
        elif isinstance(message, m.PermitDropped):
            pool, connection = self._permits.pop((message.to, message.permit), (None, None))
        return client, pool, connection, permit
