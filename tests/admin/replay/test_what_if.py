import msgspec
import pytest

from pgbaton.actors.runtime.simulation.demand import GeneratedClients
from pgbaton.actors.runtime.trace.reader import TraceReader
from pgbaton.actors.topology.settings import Database, Settings
from pgbaton.admin.config.errors import ConfigError
from pgbaton.admin.replay.what_if import read_scenario
from pgbaton.admin.replay.what_if.overrides import settings_with
from pgbaton.admin.replay.what_if.prediction import predict
from tests.actors.harness import MS, SECOND, settings
from tests.support.large_trace import record_clients, replay

POOL = ("db", "a")
CROWD = [GeneratedClients(POOL, 8, hold_us=20 * MS, think_us=20 * MS, stop_us=3 * SECOND)]
RECORDED = msgspec.to_builtins(settings({"a": 2, "b.c": 2}))


def compared(path, *assignments):
    scenario = read_scenario(TraceReader(path), assignments)
    return scenario.pools[POOL].totals, predict(scenario, lambda _: None)[POOL]


def test_unchanged_settings_predict_what_was_recorded(tmp_path):
    truth = record_clients(tmp_path / "t", settings({"a": 2}), CROWD)[POOL]
    recorded, predicted = compared(tmp_path / "t")
    assert recorded == truth
    assert len(predicted.waits_us) == len(truth.waits_us)
    assert predicted.connects == truth.connects
    assert sum(predicted.waits_us) == pytest.approx(sum(truth.waits_us), rel=0.05)


def test_a_larger_pool_is_predicted_as_it_then_runs(tmp_path):
    record_clients(tmp_path / "small", settings({"a": 2}), CROWD)
    truth = record_clients(tmp_path / "large", settings({"a": 3}), CROWD)[POOL]
    _, predicted = compared(tmp_path / "small", "pools.db.users.a.pool_size=3")
    assert predicted.connects == truth.connects == 3
    assert predicted.wait_us(50) == pytest.approx(truth.wait_us(50), rel=0.25)


def test_refused_requests_are_served_under_a_longer_timeout(tmp_path):
    record_clients(tmp_path / "t", settings({"a": 1}, query_wait_timeout=50), CROWD)
    recorded, predicted = compared(tmp_path / "t", "general.query_wait_timeout=5s")
    assert recorded.errors["wait_timeout"] and not predicted.errors
    assert len(predicted.waits_us) == len(recorded.waits_us) + recorded.errors.total()


def test_the_command_prints_both_columns_and_refuses_a_typo(tmp_path):
    record_clients(tmp_path / "t", settings({"a": 2}), CROWD)
    done = replay(tmp_path / "t", "--set", "pools.db.max_db_connections=1")
    assert ["connects", "2", "1"] in [line.split() for line in done.stdout.splitlines()]
    done = replay(tmp_path / "t", "--set", "pools.db.max_db_conections=1")
    assert done.exit_code == 2 and "max_db_connections" in done.output


@pytest.mark.parametrize("user", ["users.b.c", "users.1", "users[1]"])
def test_a_user_goes_by_name_or_position(user):
    changed = settings_with(RECORDED, [f"pools.db.{user}.pool_size=7"])
    assert [each.pool_size for each in changed.pools["db"].users] == [2, 7]


@pytest.mark.parametrize(
    ("assignment", "complaint"),
    [
        ("general.query_wait_timeout", "expected KEY=VALUE"),
        ("general.query_wait_timeout=soon", 'found "soon"'),
        ("genral.port=1", "general"),
        ("pools.dbb.max_db_connections=1", 'did you mean "db"'),
        ("pools.db=1", "one of its keys"),
        ("general.port.x=1", "no keys inside"),
        ("pools.db.users.a.min_pool_size=9", "pool_size"),
    ],
)
def test_a_bad_assignment_is_explained(assignment, complaint):
    with pytest.raises(ConfigError, match=complaint):
        settings_with(RECORDED, [assignment])


def test_pools_that_clients_start_are_predicted_too(tmp_path):
    """As under a pgbouncer.ini, which lists no users in a pool."""
    template = Settings(pools={"*": Database(default_pool_size=2, max_db_connections=5)})
    record_clients(tmp_path / "t", template, CROWD)
    _, predicted = compared(tmp_path / "t", "pools.*.default_pool_size=3")
    assert predicted.connects == 3 and not predicted.errors
    note = "leave the limits of every pool and cap as they were"
    assert note not in replay(tmp_path / "t", "--set", "pools.*.default_pool_size=3").stdout
    assert note in replay(tmp_path / "t", "--set", "pools.*.default_pool_size=2").stdout
