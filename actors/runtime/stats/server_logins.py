"""Counts how logins to PostgreSQL went, for each entry of `pools`."""

from collections import Counter, defaultdict

from pgbaton.actors.latency import Latency
from pgbaton.actors.runtime.postgres.connector import ConnectFailed, OpenedBackend
from pgbaton.actors.runtime.proxy.pool_runtime import PoolRuntime
from pgbaton.actors.topology.routing import entry_name
from pgbaton.actors.topology.settings import Settings

# A bad value, a name that is unknown or forbidden, and a setting that no session may change.
_PARAMETER_SQLSTATES = ("22", "42", "55P02")


class ServerLogins:
    """Outlives pools, so that no counter falls when an idle one is dropped."""

    def __init__(self) -> None:
        self.phases: defaultdict[str, Latency] = defaultdict(Latency)
        self.tls_handshakes: defaultdict[str, Latency] = defaultdict(Latency)
        self.tls_failures: Counter[str] = Counter()
        self.parameter_errors: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def opened(self, settings: Settings, pool: PoolRuntime, backend: OpenedBackend) -> None:
        for phase, took_s in backend.phase_seconds.items():
            self.phases[phase].add(int(took_s * 1e6), pool.reactor.now_us())
        if (seconds := backend.phase_seconds.get("tls")) is not None:
            handshakes = self.tls_handshakes[entry_name(settings, pool.name)]
            handshakes.add(int(seconds * 1e6), pool.reactor.now_us())

    def failed(self, settings: Settings, pool: PoolRuntime, failure: ConnectFailed) -> None:
        entry, message = entry_name(settings, pool.name), failure.fault.text.lower()
        if failure.fault.source == "tls":
            self.tls_failures[entry] += 1
        if failure.sqlstate.startswith(_PARAMETER_SQLSTATES) and any(
            name.lower() in message for name in pool.route.imposed_settings
        ):
            self.parameter_errors[entry][failure.sqlstate] += 1
