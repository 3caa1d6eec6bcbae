from types import SimpleNamespace

import pytest

from tests.support.activity import LONG_QUERY, enqueue, start_long_query, wait_for_event
from tests.support.differential import QUICK_LOGIN
from tests.support.frontend import FLUSH, SYNC, parse_and_run, query, run
from tests.support.pooler import pool
from tests.support.relay import CANCEL_MARKER, Relay
from tests.support.waiting import wait_until

INSERT = "INSERT INTO numbers VALUES (1)"
WAIT_FOR_LOCK = "SELECT 'unharmed' FROM pg_advisory_xact_lock(1)"
# Long enough for a wrong reply to show up; a right pooler passes however slow the machine is.
QUIET_SECONDS = 0.2


@pytest.fixture(scope="module")
def relayed(postgres, module_pooler):
    with Relay(postgres) as relay:
        pools = {"single": pool(relay, 1, user=QUICK_LOGIN)}
        yield SimpleNamespace(relay=relay, pooler=module_pooler(pools, connect_timeout=10_000))


@pytest.fixture
def unlock(observer):
    """Queries on WAIT_FOR_LOCK run until this is called."""
    observer.must("SELECT pg_advisory_lock(1)")
    yield lambda: observer.must("SELECT pg_advisory_unlock_all()")
    observer.must("SELECT pg_advisory_unlock_all()")


@pytest.mark.parametrize("database", ["single", "single_session", "single_statement"])
def test_cancel_stops_a_running_query_in_a_full_pool(connect, observer, database):
    client = connect(database)
    pid = start_long_query(observer, client)
    client.cancel()
    assert client.replies().sqlstates == ["57014"]
    assert client.backend_pid() == pid


@pytest.mark.parametrize(
    "batch", [query(INSERT), parse_and_run("s", INSERT) + SYNC], ids=["simple", "extended"]
)
def test_query_cancelled_in_the_queue_never_runs(connect, numbers, batch):
    holder, client = connect("single"), connect("single")
    holder.hold_backend()
    enqueue(client, holder, batch)
    client.cancel()
    replies = client.replies()
    assert (replies.kinds, replies.sqlstates, client.status) == ("EZ", ["57014"], "I")
    holder.must("COMMIT")
    assert client.exchange(parse_and_run("s", "SELECT 1"), SYNC).kinds == "12DCZ"
    assert numbers() == []


def test_batch_cancelled_in_the_queue_is_skipped_up_to_a_later_sync(connect, numbers):
    holder, client = connect("single"), connect("single")
    holder.hold_backend()
    enqueue(client, holder, parse_and_run("", INSERT), FLUSH)
    client.cancel()
    assert client.replies().sqlstates == ["57014"]
    holder.must("COMMIT")
    assert client.exchange(run(), SYNC, query("SELECT 1")).kinds == "ZTDCZ"
    assert numbers() == []


@pytest.mark.parametrize("sender", ["previous_owner", "queued_client", "wrong_secret"])
def test_cancel_spares_a_stranger(connect, observer, unlock, sender):
    client, stranger = connect("single"), connect("single")
    pid = client.backend_pid()
    stranger.send(query(WAIT_FOR_LOCK))
    wait_for_event(observer, pid, "advisory")
    if sender == "queued_client":
        client.send(query("SELECT 1"))
    forged = stranger.cancel_key[:-1] + bytes([stranger.cancel_key[-1] ^ 1])
    client.cancel(forged if sender == "wrong_secret" else None)
    assert not stranger.has_input(QUIET_SECONDS)
    unlock()
    assert stranger.replies().value == "unharmed"


def test_cancel_writes_nothing_to_an_idle_client(connect):
    client = connect("single")
    for number in range(5):
        assert client.query(f"SELECT {number}").rows == [(str(number),)]
        client.cancel()


def test_backend_is_withheld_while_a_cancel_is_on_its_way(connect, observer, unlock, relayed):
    client, stranger = connect("single", relayed.pooler), connect("single", relayed.pooler)
    pid = client.backend_pid()
    client.send(query(WAIT_FOR_LOCK))
    wait_for_event(observer, pid, "advisory")
    with relayed.relay.delaying(CANCEL_MARKER):
        cancel = client.start_cancel()
        relayed.relay.wait_until_caught()
        unlock()
        assert client.replies().value == "unharmed"
        stranger.send(query("SELECT 'spared'"))
        assert not stranger.has_input(QUIET_SECONDS)
        cancel.setblocking(False)
        with pytest.raises(BlockingIOError):
            cancel.recv(1)
    assert stranger.replies().value == "spared"
    cancel.close()


def test_backend_is_replaced_when_its_cancel_never_lands(
    connect, observer, unlock, relayed, pooler
):
    impatient = pooler({"single": pool(relayed.relay, 1)}, connect_timeout=1000)
    client = connect("single", impatient)
    pid = client.backend_pid()
    client.send(query(WAIT_FOR_LOCK))
    wait_for_event(observer, pid, "advisory")
    with relayed.relay.delaying(CANCEL_MARKER), client.start_cancel():
        relayed.relay.wait_until_caught()
        unlock()
        client.replies()
        assert connect("single", impatient).backend_pid() != pid


def test_cancel_during_parameter_replay_leaves_the_session_in_step(connect, relayed):
    client = connect("single", relayed.pooler, application_name="replayed_name")
    connect("single", relayed.pooler, application_name="other").must("SELECT 1")
    with relayed.relay.delaying(b"replayed_name"):
        client.send(query(LONG_QUERY))
        relayed.relay.wait_until_caught()
        cancel = client.start_cancel()
    with cancel:
        assert cancel.recv(1) == b""
    # PostgreSQL ignores a cancel that comes between two queries, so a user would press again.
    wait_until(lambda: client.has_input(QUIET_SECONDS) or client.cancel())
    assert client.replies().sqlstates == ["57014"]
    assert client.value("SHOW application_name") == "replayed_name"
