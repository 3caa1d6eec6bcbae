"""`server_login_retry`, on virtual time."""

import pytest

from pgbaton.actors import messages as m
from tests.actors.harness import SECOND, Stage


def fail_a_login(sqlstate="", held=0):
    """Returns the stage, the client that the login was for, and those that hold backends."""
    stage = Stage({"a": 3}, server_login_retry=2000, scaling_warm_pool_ratio=100)
    holders = stage.hold(held)
    stage.held = (m.OpenBackend,)
    client = stage.ask()
    login, stage.held = stage.pending.pop(), ()
    stage.tell(m.OpenFailed("a", login.backend, False, "host: no", 50_000, sqlstate, "no"))
    return stage, client, holders


@pytest.mark.parametrize("sqlstate", ["", "57P03"])
def test_a_waiter_outlasts_a_server_that_is_away_and_newcomers_fail_fast(sqlstate):
    stage, client, _ = fail_a_login(sqlstate)
    stage.wait(2 * SECOND - 1)
    assert stage.refusal(stage.ask()) == "login_failing"
    assert client.waiting and stage["a"].creates == 1
    stage.wait(1)
    assert client.backend and stage.ask().backend


def test_the_servers_refusal_reaches_the_waiter_and_is_then_repeated():
    stage, _, _ = fail_a_login("3D000")
    stage.ask()
    told = [(each.cause, each.sqlstate, each.detail) for each in stage.seen(m.RefuseRequest)]
    assert told == [("login_refused", "3D000", "no"), ("login_failing", "", "no")]
    stage.wait(2 * SECOND)
    assert stage.ask().backend


def test_a_pool_with_a_backend_goes_on_serving_with_it():
    stage, client, (holder,) = fail_a_login("53300", held=1)
    newcomer = stage.ask()
    stage.finish(holder, client)
    assert newcomer.backend and stage["a"].creates == 2


def test_reconnect_ends_the_pause():
    stage, client, _ = fail_a_login()
    stage.tell(m.Reconnect("a"))
    assert client.backend


def test_a_paused_pool_queues_its_clients_as_ever():
    stage, _, _ = fail_a_login("3D000")
    stage.tell(m.SetPaused("a", True))
    assert stage.ask().waiting
