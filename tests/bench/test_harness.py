import pytest

from tests.bench.measure import Measurement, latencies_ms, sample_progress
from tests.bench.report import summary, table
from tests.bench.scenarios import SCENARIOS
from tests.bench.targets import BenchError


def test_report_gives_medians_as_ratios_to_pgbouncer():
    rates = {"pgbouncer": (100, 200, 900), "pgbaton": (170, 10, 180)}
    text = table({name: [Measurement(tps, 1, 2) for tps in rates[name]] for name in rates})
    cells = [cell.strip() for cell in text.splitlines()[2].strip("|").split("|")]
    assert cells == ["Transactions/s", "200", "170 (0.85x)"]


def test_a_missed_goal_is_shown_as_missed():
    rounds = {"pgbouncer": (100, 20), "pgbaton": (101, 23), "batched": (190, 10)}
    results = {name: [Measurement(tps, 1, 2, cpu_us=us)] for name, (tps, us) in rounds.items()}
    default, batched = summary(SCENARIOS, {"select": results}).splitlines()[2:]
    assert "1.01 (meets 1)" in default and "1.15 (MISSES 1.1)" in default
    assert "1.90 (MISSES 2)" in batched


def test_warm_up_is_not_counted():
    lines = [f"progress: {at}.0 s, {tps}.0 tps" for at, tps in ((1, 5), (2, 100), (4, 50))]
    first, last = sample_progress(lines, None, seconds=2)
    assert (last.moment - first.moment, last.transactions) == (3, 200)


def test_the_warm_up_begins_once_the_clients_have_logged_in():
    rates = (0, 0, 5, 100, 100)
    lines = [f"progress: {at}.0 s, {tps}.0 tps" for at, tps in enumerate(rates)]
    assert sample_progress(lines, None, seconds=2)[1].transactions == 200


def test_a_failing_client_fails_the_run():
    lines = ["progress: 1.0 s, 5.0 tps", "client 3 aborted", "progress: 2.0 s, 5.0 tps"]
    with pytest.raises(BenchError, match="client 3 aborted"):
        sample_progress(lines, None, seconds=1)


def test_latencies_come_from_the_measured_window(tmp_path):
    (tmp_path / "latency.1").write_text("0 1 9000 0 9 0\n0 2 1500 0 10 5\n0 3 700 0 11 1\n")
    assert latencies_ms(tmp_path, 10, 11) == [1.5]
