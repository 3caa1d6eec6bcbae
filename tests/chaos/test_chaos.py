import pytest

from tests.chaos import scenario


@pytest.mark.parametrize("batching", ["off", "all"])
def test_transfers_stay_exact_and_nothing_leaks_while_everything_fails(tmp_path, batching):
    outcome = scenario.run(tmp_path, seconds=4, pool_keys={"statement_batching": batching})
    print(outcome)
    assert not outcome.violations
