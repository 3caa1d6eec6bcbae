"""Makes a whole hostile run out of one seed: settings, demand, faults and reloads."""

import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from random import Random

from msgspec.structs import replace

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.simulation.conditions import Conditions
from pgbaton.actors.runtime.simulation.demand import GeneratedClients, generated
from pgbaton.actors.runtime.simulation.network import Observer
from pgbaton.actors.runtime.simulation.simulator import Simulator
from pgbaton.actors.topology.settings import Database, General, Settings, User
from tests.support.simulation.tracing import SimulationTrace

_DATABASES = ("one", "two")
_USERS = ("ann", "bob", "cy")
_INCIDENTS = 10


def run_seed(seed: int, observer: Observer | None = None, trace: Path | None = None) -> Simulator:
    """Whatever it raises names the seed, and a trace of the run."""
    try:
        with ExitStack() as cleanup:
            return _run(seed, observer, trace, cleanup)
    except Exception as error:
        if trace is None:
            trace = Path(tempfile.mkdtemp(prefix="pgbaton-"), f"seed-{seed}.trace")
            with suppress(Exception), ExitStack() as cleanup:
                _run(seed, None, trace, cleanup)
        error.add_note(f"to look into it: pgbaton replay {trace}")
        raise


def _run(seed: int, observer: Observer | None, trace: Path | None, cleanup: ExitStack) -> Simulator:
    random = Random(seed)
    # Slow runs reach lifetimes and early replacement in as few steps as quick ones take.
    beat_ms = random.choice((5, 50, 500, 5000))
    beat_us = beat_ms * 1000
    settings = random_settings(random, beat_ms)
    simulator = Simulator(settings, seed, _conditions(random, beat_us), observer=observer)
    if trace is not None:
        cleanup.enter_context(SimulationTrace(trace, simulator.network, settings, seed))
    groups = [
        GeneratedClients(
            (database, user),
            clients=random.choice((0, 1, 2, 6)),
            hold_us=random.randint(beat_us // 2, 2 * beat_us),
            think_us=random.choice((0, 1, 6)) * beat_us,
            start_us=random.choice((0, 0, 10)) * beat_us,
            batch_keys=random.choice(((0,), (1,), (1, 1, 1, 2, 0))),
        )
        for database in _DATABASES
        for user in _USERS
    ]
    simulator.add(generated(groups, seed))
    try:
        for _ in range(_INCIDENTS):
            simulator.run(simulator.network.now_us + random.randint(0, 4 * beat_us))
            if random.random() < 0.3:
                settings = _changed(random, settings, random_settings(random, beat_ms))
                simulator.reload(settings)
            else:
                _incident(random, simulator, beat_us)
        simulator.settle(1000 * beat_us)
    except Exception as error:
        error.add_note(f"simulation seed {seed}, at {simulator.network.now_us} us")
        raise
    return simulator


def _incident(random: Random, simulator: Simulator, beat_us: int) -> None:
    network, servers = simulator.network, simulator.servers
    pool = random.choice(list(simulator.registry.addresses.values()))
    match random.randrange(8):
        case 0:
            servers.restart(random.randint(0, 2 * beat_us))
        case 1 if servers.connections:
            servers.kill(random.choice(list(servers.connections)))
        case 2:
            network.send(m.Reconnect(pool))
        case 3:
            network.send(m.SetPaused(pool, True))
            network.after((0, 5 * beat_us), lambda: network.send(m.SetPaused(pool, False)))


def _conditions(random: Random, beat_us: int) -> Conditions:
    return Conditions(
        local_delay_us=(0, random.choice((0, beat_us // 100, beat_us // 5))),
        coordinator_delay_us=(0, random.choice((0, beat_us // 10, beat_us))),
        connect_us=(1, random.choice((beat_us // 5, 3 * beat_us))),
        close_us=(1, random.choice((beat_us // 20, 2 * beat_us))),
        round_trip_us=(1, beat_us // 4),
        connect_failure=random.choice((0, 0.05, 0.3)),
        vanish=random.choice((0, 0.1)),
        cancel=random.choice((0, 0.1)),
        unfit_checkin=random.choice((0, 0.05)),
        decline=random.choice((0, 0.2)),
        overload_round=random.choice((0, 0.8)),
        misfit=random.choice((0, 0.1)),
        extra_step=random.choice((0, 0.3)),
        dismiss=random.choice((0, 0.05)),
    )


def random_settings(random: Random, beat_ms: int) -> Settings:
    def beats(*choices: int) -> int:
        return random.choice(choices) * beat_ms

    def user(name: str) -> User:
        size = random.randint(1, 5)
        minimum = min(size, random.choice((0, 0, 1, 2)))
        return User(username=name, password="", pool_size=size, min_pool_size=minimum)

    def database() -> Database:
        return Database(
            max_db_connections=random.choice((0, 1, 3, 4, 6)),
            reserve_pool_size=random.choice((0, 0, 1, 2)),
            reserve_pool_timeout=beats(0, 3, 10, 100),
            min_connection_lifetime=random.choice((None, beats(0, 2, 100))),
            min_guaranteed_pool_size=random.choice((0, 1, 2)),
            users=tuple(user(name) for name in random.sample(_USERS, random.choice((1, 2, 3, 3)))),
        )

    general = General(
        connect_timeout=beats(2, 10),
        query_wait_timeout=beats(0, 4, 20, 20, 200),
        idle_timeout=beats(0, 3, 100),
        server_lifetime=beats(0, 5, 13),
        server_idle_check_timeout=beats(0, 1),
        retain_connections_time=beats(3, 10),
        retain_connections_max=random.choice((0, 1, 3)),
        scaling_max_parallel_creates=random.randint(1, 3),
        scaling_warm_pool_ratio=random.choice((0, 20, 100)),
        scaling_fast_retries=random.choice((0, 2)),
        scaling_adaptive_anticipation=random.random() < 0.8,
        max_user_connections=random.choice((0, 0, 2, 4)),
        max_server_connections=random.choice((0, 0, 3, 7)),
        server_round_robin=random.random() < 0.5,
        overflow_pool_size=random.choice((0, 0, 1, 3)),
        overflow_pool_timeout=beats(0, 1, 3),
        server_login_retry=beats(0, 0, 0, 2),
        server_max_leases=random.choice((0, 0, 0, 0, 1, 4)),
        statement_batching=random.choice(("off", "all")),
        statement_batch_size=random.choice((2, 16)),
    )
    names = random.sample(_DATABASES, random.choice((1, 2, 2, 2)))
    return Settings(general=general, pools={name: database() for name in names})


def _changed(random: Random, old: Settings, new: Settings) -> Settings:
    """Everything at once, or only a part, so that some caps stay in force across a reload."""
    return random.choice((new, replace(old, general=new.general), replace(old, pools=new.pools)))
