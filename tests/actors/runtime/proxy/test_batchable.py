import pytest

from pgbaton.actors.runtime.proxy.batchable import BatchableStatements
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.session.values import NO_VALUES, shared
from tests.actors.harness import MS, SECOND
from tests.support.frontend import query

CLIENT = Conversation(NO_VALUES, True, 1 << 20)


def run_quickly(batchable, fingerprint, times, now_us):
    for _ in range(times):
        batchable.ran(fingerprint, MS, 100, now_us)
    return batchable.is_listed(fingerprint, now_us)


@pytest.fixture
def batchable():
    made = BatchableStatements()
    made.configure("reads", 100 * MS)
    return made


@pytest.fixture
def fingerprint(batchable):
    found = batchable.find(CLIENT, query("SELECT 1"))
    assert not run_quickly(batchable, found, 7, SECOND)
    assert run_quickly(batchable, found, 1, SECOND)
    return found


@pytest.mark.parametrize(("took_us", "size"), [(101 * MS, 100), (MS, 17_000)])
def test_one_slow_or_large_run_takes_a_fingerprint_off_the_list(
    batchable, fingerprint, took_us, size
):
    batchable.ran(fingerprint, took_us, size, SECOND)
    assert not run_quickly(batchable, fingerprint, 7, 2 * SECOND)
    assert run_quickly(batchable, fingerprint, 1, 2 * SECOND)


def test_a_reported_change_takes_a_fingerprint_off_only_for_a_while(batchable, fingerprint):
    fingerprint.suspect(SECOND)
    assert not run_quickly(batchable, fingerprint, 8, 10 * SECOND)
    assert run_quickly(batchable, fingerprint, 8, 11 * SECOND)


def test_one_run_that_waited_for_a_cpu_does_not_take_a_fingerprint_off(batchable, fingerprint):
    batchable.ran(fingerprint, 60 * MS, 100, SECOND)
    assert batchable.is_listed(fingerprint, SECOND)


def test_a_fingerprint_that_averages_over_a_quarter_of_the_timeout_is_never_listed(batchable):
    fingerprint = batchable.find(CLIENT, query("SELECT 1"))
    for second in range(1, 30):
        batchable.ran(fingerprint, 26 * MS, 100, second * SECOND)
        assert not batchable.is_listed(fingerprint, second * SECOND)


def test_a_listed_fingerprint_that_slows_down_comes_off(batchable, fingerprint):
    for _ in range(3):
        batchable.ran(fingerprint, 90 * MS, 100, SECOND)
    assert not batchable.is_listed(fingerprint, SECOND)


def test_a_batch_key_has_no_more_work_than_fits_half_the_timeout(batchable):
    fingerprint = batchable.find(CLIENT, query("SELECT 1"))
    batchable.ran(fingerprint, 20 * MS, 100, SECOND)
    assert [batchable.wanted(1, CLIENT, fingerprint, 0).batch_key for _ in range(5)] == [
        1,
        1,
        2,
        2,
        3,
    ]


def test_only_those_who_follow_another_in_an_overload_round_are_part_of_it(batchable, fingerprint):
    for _ in range(8):
        batchable.wanted(1, CLIENT, fingerprint, 0)
    rushes = [
        batchable.wanted(1, CLIENT, fingerprint, overload_round).overload_round
        for overload_round in (0, 0, 5, 5, 5, 6, 7)
    ]
    assert rushes == [0, 0, 0, 5, 5, 0, 0]


def test_clients_with_mixed_settings_make_no_overload_round(batchable, fingerprint):
    other = Conversation(shared({b"application_name": b"other"}), True, 1 << 20)
    mixed = [CLIENT, CLIENT, CLIENT, other, other] * 5
    assert not any(batchable.wanted(1, each, fingerprint, 5).overload_round for each in mixed)


def test_a_fingerprint_stays_off_for_as_long_as_its_slow_run_took(batchable, fingerprint):
    batchable.ran(fingerprint, 5 * SECOND, 100, SECOND)
    assert not run_quickly(batchable, fingerprint, 20, 5 * SECOND)
    assert run_quickly(batchable, fingerprint, 8, 6 * SECOND)


def test_a_fingerprint_that_has_not_run_lately_starts_again(batchable, fingerprint):
    assert not batchable.is_listed(fingerprint, 12 * SECOND)
    assert not run_quickly(batchable, fingerprint, 7, 12 * SECOND)


def test_endless_variety_takes_bounded_memory(batchable):
    for number in range(3000):
        batchable.find(CLIENT, query(f"SELECT c{number} {'x' * (number % 2 * 4000)}"))
    assert len(batchable.fingerprints) <= 1024
    assert sum(map(len, batchable.fingerprints)) <= 1 << 20
