from tests.chaos import scenario


def test_transfers_stay_exact_and_nothing_leaks_while_everything_fails(tmp_path):
    outcome = scenario.run(tmp_path, seconds=4)
    print(outcome)
    assert not outcome.violations
