import pytest

from pgbaton.actors.latency import WINDOW_US, Latency, percentile_us


@pytest.mark.parametrize("duration_us", [0, 1, 15, 16, 1000, 123_456, 10**10])
def test_percentile_is_at_most_an_eighth_too_high(duration_us):
    latency = Latency()
    latency.add(duration_us, 0)
    assert duration_us <= percentile_us(latency.recent(0), 99) <= duration_us * 1.125


def test_old_durations_leave_the_recent_figures_only():
    latency = Latency()
    for window in range(4):
        latency.add(5, window * WINDOW_US)
    assert [sum(latency.recent(n * WINDOW_US)) for n in (3, 4, 5)] == [2, 1, 0]
    assert sum(latency.ever()) == 4
