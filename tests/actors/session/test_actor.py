import pytest

from pgbaton.actors import messages as m
from pgbaton.actors.session import timeouts
from pgbaton.actors.session.actor import Session

SECOND = 1_000_000


@pytest.fixture
def session():
    return Session(1, "pool/a")


def tell(session, message, now_us=0):
    out = []
    session.handle(message, now_us, out)
    return out


def lend(session, backend=7):
    (checkout,) = tell(session, m.BackendWanted(1))
    return tell(session, m.Lease(1, checkout.to, backend, checkout.ticket))


def test_each_checkout_and_attach_names_its_pool(session):
    assert lend(session) == [m.Attach(m.RUNTIME, 1, 7, "pool/a")]
    tell(session, m.UsePool(1, "pool/b"))
    assert tell(session, m.LeaseEnded(1, True)) == [m.Checkin("pool/a", 7, True)]
    assert lend(session) == [m.Attach(m.RUNTIME, 1, 7, "pool/b")]


def test_a_timeout_expires_exactly_at_its_limit(session):
    lend(session)
    reading = m.ClocksRead(1, ((timeouts.IDLE_TRANSACTION, 0, 30 * SECOND),))
    assert tell(session, reading, 30 * SECOND - 1) == []
    (ending,) = tell(session, reading, 30 * SECOND)
    assert (ending.sqlstate, ending.reason) == ("25P03", "idle in transaction for 30s")
    assert tell(session, reading, 31 * SECOND) == []


@pytest.mark.parametrize(("limit_us", "key"), [(13, timeouts.TRANSACTION), (15, timeouts.QUERY)])
def test_the_earlier_deadline_names_the_error(session, limit_us, key):
    lend(session)
    clocks = ((timeouts.TRANSACTION, 1, limit_us), (timeouts.QUERY, 5, 10), (timeouts.IDLE, 0, 0))
    (ending,) = tell(session, m.ClocksRead(1, clocks), SECOND)
    assert ending.cause == key


@pytest.mark.parametrize("key", [timeouts.QUERY, timeouts.IDLE])
def test_a_reading_that_events_have_overtaken_ends_nothing(session, key):
    tell(session, m.BackendWanted(1))
    assert tell(session, m.ClocksRead(1, ((key, 0, 1),)), SECOND) == []


def test_an_idle_client_is_dismissed_at_once(session):
    (ending,) = tell(session, m.Dismiss(1, "why"))
    assert (ending.sqlstate, ending.text) == ("57P01", "why")


@pytest.mark.parametrize("begin", [lend, lambda session: tell(session, m.BackendWanted(1))])
def test_a_busy_client_is_dismissed_after_its_transaction(session, begin):
    begin(session)
    assert tell(session, m.Dismiss(1, "why")) == [m.AwaitBoundary(m.RUNTIME, 1)]
    (ending,) = tell(session, m.BoundaryReached(1))
    assert ending.reason == "why"


def test_only_a_first_pin_over_a_limit_ends_the_session(session):
    lend(session)
    (ending,) = tell(session, m.PinsChanged(1, ("LISTEN",), "too many"))
    assert (ending.sqlstate, ending.text) == ("53400", "too many")
    pinned = Session(2, "pool/a")
    assert tell(pinned, m.PinsChanged(2, ("LISTEN",))) == []
    assert tell(pinned, m.PinsChanged(2, ("LISTEN", "held cursor"), "too many")) == []
