import pytest

from pgbaton.actors.runtime.proxy.batching.batchable import Shortlist
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.session.values import NO_VALUES, shared
from tests.actors.harness import MS, SECOND
from tests.support.frontend import query

CLIENT = Conversation(NO_VALUES, True, 1 << 20)


def run_quickly(shortlist, shape, times, now_us):
    for _ in range(times):
        shortlist.ran(shape, MS, 100, now_us)
    return shortlist.is_listed(shape, now_us)


@pytest.fixture
def shortlist():
    made = Shortlist()
    made.configure("reads", 100 * MS)
    return made


@pytest.fixture
def shape(shortlist):
    found = shortlist.find(CLIENT, query("SELECT 1"))
    assert not run_quickly(shortlist, found, 7, SECOND)
    assert run_quickly(shortlist, found, 1, SECOND)
    return found


@pytest.mark.parametrize(("took_us", "size"), [(101 * MS, 100), (MS, 17_000)])
def test_one_slow_or_large_run_takes_a_shape_off_the_list(shortlist, shape, took_us, size):
    shortlist.ran(shape, took_us, size, SECOND)
    assert not run_quickly(shortlist, shape, 7, 2 * SECOND)
    assert run_quickly(shortlist, shape, 1, 2 * SECOND)


def test_a_reported_change_takes_a_shape_off_only_for_a_while(shortlist, shape):
    shape.suspect(SECOND)
    assert not run_quickly(shortlist, shape, 8, 10 * SECOND)
    assert run_quickly(shortlist, shape, 8, 11 * SECOND)


def test_one_run_that_waited_for_a_cpu_does_not_take_a_shape_off(shortlist, shape):
    shortlist.ran(shape, 60 * MS, 100, SECOND)
    assert shortlist.is_listed(shape, SECOND)


def test_a_shape_that_averages_over_a_quarter_of_the_timeout_is_never_listed(shortlist):
    shape = shortlist.find(CLIENT, query("SELECT 1"))
    for second in range(1, 30):
        shortlist.ran(shape, 26 * MS, 100, second * SECOND)
        assert not shortlist.is_listed(shape, second * SECOND)


def test_a_listed_shape_that_slows_down_comes_off(shortlist, shape):
    for _ in range(3):
        shortlist.ran(shape, 90 * MS, 100, SECOND)
    assert not shortlist.is_listed(shape, SECOND)


def test_a_company_has_no_more_work_than_fits_half_the_timeout(shortlist):
    shape = shortlist.find(CLIENT, query("SELECT 1"))
    shortlist.ran(shape, 20 * MS, 100, SECOND)
    assert [shortlist.wanted(1, CLIENT, shape, 0).company for _ in range(5)] == [1, 1, 2, 2, 3]


def test_only_those_who_follow_another_in_a_rush_are_part_of_it(shortlist, shape):
    for _ in range(8):
        shortlist.wanted(1, CLIENT, shape, 0)
    rushes = [shortlist.wanted(1, CLIENT, shape, rush).rush for rush in (0, 0, 5, 5, 5, 6, 7)]
    assert rushes == [0, 0, 0, 5, 5, 0, 0]


def test_clients_with_mixed_settings_make_no_rush(shortlist, shape):
    other = Conversation(shared({b"application_name": b"other"}), True, 1 << 20)
    mixed = [CLIENT, CLIENT, CLIENT, other, other] * 5
    assert not any(shortlist.wanted(1, each, shape, 5).rush for each in mixed)


def test_a_shape_stays_off_for_as_long_as_its_slow_run_took(shortlist, shape):
    shortlist.ran(shape, 5 * SECOND, 100, SECOND)
    assert not run_quickly(shortlist, shape, 20, 5 * SECOND)
    assert run_quickly(shortlist, shape, 8, 6 * SECOND)


def test_a_shape_that_has_not_run_lately_starts_again(shortlist, shape):
    assert not shortlist.is_listed(shape, 12 * SECOND)
    assert not run_quickly(shortlist, shape, 7, 12 * SECOND)


def test_endless_variety_takes_bounded_memory(shortlist):
    for number in range(3000):
        shortlist.find(CLIENT, query(f"SELECT c{number} {'x' * (number % 2 * 4000)}"))
    assert len(shortlist.shapes) <= 1024
    assert sum(map(len, shortlist.shapes)) <= 1 << 20
