"""The PostgreSQL side: connections open, break and close, and are counted against the caps."""

from functools import partial

from msgspec import Struct

from pgbaton.actors import messages as m
from pgbaton.actors.invariants import require
from pgbaton.actors.limits import CapLimits
from pgbaton.actors.pool.state import PoolState
from pgbaton.actors.runtime.simulation.network import Network

BackendKey = tuple[str, int]  # (pool, backend)


class Connection(Struct):
    caps: tuple[str, ...]
    is_open: bool = False
    is_ending: bool = False
    sessions: dict[int, bool] = {}  # Whether each came in a batch.
    free_at_us: int = 0


class SimulatedServers:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.connections: dict[BackendKey, Connection] = {}  # From connect until really gone.
        self.down_until_us = 0
        self.connect_timeouts_us: dict[str, int] = {}  # By pool.
        self.caps_of: dict[str, tuple[str, ...]] = {}  # By pool.
        self._caps: dict[str, CapLimits] = {}
        # For each cap in force, the last backend of each pool that was begun under older limits.
        self._begun_before: dict[str, dict[str, int]] = {}

    def caps_changing(self, caps: dict[str, CapLimits]) -> None:
        for cap, limits in self._caps.items():
            if caps.get(cap) != limits:
                self._begun_before.pop(cap, None)
        self._caps = caps

    def caps_in_force(self) -> None:
        """Every actor has now heard of the limits."""
        pools = [actor for actor in self.network.actors.values() if isinstance(actor, PoolState)]
        begun = {pool.address: pool.backends_made for pool in pools}
        for cap in self._caps:
            self._begun_before.setdefault(cap, begun)

    def open(self, key: BackendKey) -> None:
        connection = self.connections[key] = Connection(self.caps_of[key[0]])
        for cap in connection.caps:
            self._check_cap(cap)
        takes_us = self.network.draw(self.network.conditions.connect_us)
        timeout_us = self.connect_timeouts_us[key[0]]
        finish = partial(self._finish_connect, key, takes_us > timeout_us)
        self.network.at(self.network.now_us + min(takes_us, timeout_us), finish)

    def probe(self, key: BackendKey) -> None:
        def answer() -> None:
            if self.works(key):
                self.network.send(m.BackendProbed(*key))

        self.network.after(self.network.conditions.round_trip_us, answer)

    def close(self, key: BackendKey) -> None:
        if self.works(key):
            require(not self.connections[key].sessions, "a backend in use stays open", key)
            self._end(key)

    def is_connecting(self, key: BackendKey) -> bool:
        return key in self.connections and not self.connections[key].is_open

    def works(self, key: BackendKey) -> bool:
        connection = self.connections.get(key)
        return connection is not None and connection.is_open and not connection.is_ending

    def attach(self, key: BackendKey, session: int, in_batch: bool, hold_us: int) -> int:
        """Returns how long until its request, behind any others of its batch, is done."""
        if not self.works(key):
            return hold_us
        connection, now_us = self.connections[key], self.network.now_us
        others = connection.sessions.values()
        require(all(others) if in_batch else not others, "a backend serves one client", key)
        connection.free_at_us = hold_us + (max(now_us, connection.free_at_us) if others else now_us)
        connection.sessions[session] = in_batch
        return connection.free_at_us - now_us

    def detach(self, key: BackendKey, session: int) -> None:
        if key in self.connections:
            self.connections[key].sessions.pop(session, None)

    def close_connections(self, key: BackendKey) -> None:
        if key in self.connections:
            self.connections[key].sessions.clear()

    def restart(self, down_us: int) -> None:
        self.down_until_us = self.network.now_us + down_us
        for key in self.connections:
            self.kill(key)

    def kill(self, key: BackendKey) -> None:
        if self.works(key):
            self.network.send(m.BackendBroke(*key))
            self._end(key)

    def _check_cap(self, cap: str) -> None:
        begun = self._begun_before.get(cap)
        if begun is not None:
            count = sum(
                cap in connection.caps and number > begun.get(pool, 0)
                for (pool, number), connection in self.connections.items()
            )
            allowed = self._caps[cap].size + self._caps[cap].reserve_size
            require(count <= allowed, "the server never sees more than the cap", cap, count)

    def _finish_connect(self, key: BackendKey, timed_out: bool) -> None:
        network = self.network
        is_down = network.now_us < self.down_until_us
        if timed_out or is_down or network.happens(network.conditions.connect_failure):
            del self.connections[key]
            is_local = not (timed_out or is_down) and network.happens(0.5)
            sqlstate = "" if timed_out or is_down or is_local else "53300"
            text = "the simulated server did not let it in"
            # Some failures are the pooler's own and pass, such as a lack of descriptors.
            retry_us = network.draw(network.conditions.connect_us) if is_local else 0
            network.send(m.OpenFailed(*key, timed_out, text, retry_us, sqlstate))
        else:
            self.connections[key].is_open = True
            network.send(m.BackendOpened(*key))

    def _end(self, key: BackendKey) -> None:
        def gone() -> None:
            del self.connections[key]
            self.network.send(m.BackendClosed(*key))

        self.connections[key].is_ending = True
        self.network.after(self.network.conditions.close_us, gone)
