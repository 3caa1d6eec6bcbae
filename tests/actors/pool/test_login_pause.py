"""`server_login_retry`, on virtual time."""

import pytest

from pgbaton.actors import messages as m
from tests.actors.harness import SECOND, Harness


def fail_a_login(sqlstate="", held=0):
    """Returns the harness, the client that the login was for, and those that hold backends."""
    harness = Harness({"a": 3}, server_login_retry=2000, scaling_warm_pool_ratio=100)
    holders = harness.hold(held)
    harness.held = (m.OpenBackend,)
    client = harness.ask()
    login, harness.held = harness.pending.pop(), ()
    harness.tell(m.OpenFailed("a", login.backend, False, "host: no", 50_000, sqlstate, "no"))
    return harness, client, holders


@pytest.mark.parametrize("sqlstate", ["", "57P03"])
def test_a_waiter_outlasts_a_server_that_is_away_and_newcomers_fail_fast(sqlstate):
    harness, client, _ = fail_a_login(sqlstate)
    harness.wait(2 * SECOND - 1)
    assert harness.refusal(harness.ask()) == "login_failing"
    assert client.waiting and harness["a"].creates == 1
    harness.wait(1)
    assert client.backend and harness.ask().backend


def test_the_servers_refusal_reaches_the_waiter_and_is_then_repeated():
    harness, _, _ = fail_a_login("3D000")
    harness.ask()
    told = [(each.cause, each.sqlstate, each.detail) for each in harness.seen(m.RefuseRequest)]
    assert told == [("login_refused", "3D000", "no"), ("login_failing", "", "no")]
    harness.wait(2 * SECOND)
    assert harness.ask().backend


def test_a_pool_with_a_backend_goes_on_serving_with_it():
    harness, client, (holder,) = fail_a_login("53300", held=1)
    newcomer = harness.ask()
    harness.finish(holder, client)
    assert newcomer.backend and harness["a"].creates == 2


def test_reconnect_ends_the_pause():
    harness, client, _ = fail_a_login()
    harness.tell(m.Reconnect("a"))
    assert client.backend


def test_a_paused_pool_queues_its_clients_as_ever():
    harness, _, _ = fail_a_login("3D000")
    harness.tell(m.SetPaused("a", True))
    assert harness.ask().waiting
