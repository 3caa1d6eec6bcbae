"""Clients that leave, and backends that die, while the pooler is doing work of its own."""

from types import SimpleNamespace

import pytest

from tests.support.activity import terminate, wait_for_event
from tests.support.client import WireClient
from tests.support.differential import QUICK_LOGIN
from tests.support.frontend import message, query, startup
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.relay import CANCEL_MARKER, Relay

READ_BACK = b"pg_listening_channels"


@pytest.fixture(scope="module")
def relayed(postgres, module_pooler):
    with Relay(postgres) as relay:
        pools = {"single": pool(relay, 1, user=QUICK_LOGIN)}
        yield SimpleNamespace(relay=relay, pooler=module_pooler(pools, connect_timeout=10_000))


@pytest.mark.parametrize("marker", [b"leaver", READ_BACK], ids=["replay", "read_back"])
def test_client_that_leaves_during_our_query_leaves_nothing_behind(connect, relayed, marker):
    leaver = connect("single", relayed.pooler, application_name="leaver")
    successor = connect("single", relayed.pooler)
    state = "SELECT current_setting('work_mem'), to_regclass('left_behind'), pg_backend_pid()"
    before = successor.must(state).rows
    with relayed.relay.delaying(marker):
        leaver.send(query("SET work_mem = '7MB'; CREATE TEMP TABLE left_behind ()"))
        relayed.relay.wait_until_caught()
        leaver.close()
        successor.cancel()  # A round trip, so that the pooler has seen the close.
    assert successor.must(state).rows == before


def test_backend_that_dies_during_login_is_replaced(connect, observer, relayed):
    bystander = connect("single", relayed.pooler)
    pid = bystander.backend_pid()
    with WireClient(relayed.pooler.host, relayed.pooler.port) as client:
        with relayed.relay.delaying(b"doomed"):
            client.socket.sendall(
                startup({"user": USER, "database": "single", "search_path": "doomed"})
            )
            answer = client._answer(client.read().body, USER, PASSWORD, None)
            client.socket.sendall(message("p", answer))
            relayed.relay.wait_until_caught()
            terminate(observer, pid)
        assert not client.read_until("ZE").sqlstates
        assert client.value("SHOW search_path") == "doomed"
    assert bystander.backend_pid() != pid
    assert (
        connect("single", relayed.pooler, search_path="doomed").value("SHOW search_path")
        == "doomed"
    )


def test_input_from_both_sides_waits_for_a_cancel_to_land(connect, observer, relayed):
    client = connect("single", relayed.pooler)
    client.must("LISTEN news")
    pid = client.backend_pid()
    observer.must("SELECT pg_advisory_lock(2)")
    client.send(query("SELECT pg_advisory_xact_lock(2)"))
    wait_for_event(observer, pid, "advisory")
    with relayed.relay.delaying(CANCEL_MARKER):
        cancel = client.start_cancel()
        relayed.relay.wait_until_caught()
        observer.must("SELECT pg_advisory_unlock_all()")
        assert not client.replies().sqlstates
        observer.must("NOTIFY news")
        client.send(query("SELECT 'next'"))
    with cancel:
        replies = client.replies()
    assert (replies.value, len(replies.of_kind("A"))) == ("next", 1)
