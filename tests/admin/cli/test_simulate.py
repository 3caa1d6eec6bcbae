from pathlib import Path

import pytest
from typer.testing import CliRunner

from pgbaton.admin.cli.commands import app

EXAMPLES = Path(__file__).parents[3] / "deploy" / "examples"
WORKLOAD = (
    "duration: 2s\nclients:\n  - database: shop\n    user: web\n    count: 30\n    hold: 1s\n"
)


def simulate(workload, *options):
    config = EXAMPLES / "shared-budget.yaml"
    return CliRunner().invoke(app, ["simulate", str(config), str(workload), *options])


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "load.yaml").write_text(text)
        return tmp_path / "load.yaml"

    return write


def test_the_example_shows_the_batch_user_giving_way():
    result = simulate(EXAMPLES / "workload.yaml")
    assert result.exit_code == 0
    _, batch, web = (line.split() for line in result.output.splitlines())
    assert (batch[1], web[1]) == ("batch", "web")
    assert int(batch[-1]) > 0
    assert web[-3] == "0"


def test_the_seed_decides_the_report(write):
    first, again, other = (simulate(write(WORKLOAD), "--seed", seed).output for seed in "112")
    assert first == again != other


def test_errors_are_listed_by_cause(write):
    assert "web@shop: 10 wait_timeout" in simulate(write(WORKLOAD.replace("1s", "1m"))).output


@pytest.mark.parametrize(
    ("right", "wrong", "error"),
    [
        ("shop", "shops", '3: clients[0].database: "shops" is not among'),
        ("web", "nobody", '4: clients[0].user: "nobody" is not among'),
        ("30", "0", "5: clients[0].count: expected at least 1"),
        ("hold", "holds", '6: clients[0].holds: unknown key; did you mean "hold"?'),
        ("1s", "0", "6: clients[0].hold: expected at least"),
        ("1s", "1s\n    start: 3s", "7: clients[0].start: expected a time before"),
        ("1s", "1s\n    stop: 0", "7: clients[0].stop: expected a time after"),
    ],
)
def test_a_problem_names_its_file_and_line(write, right, wrong, error):
    result = simulate(write(WORKLOAD.replace(right, wrong)))
    assert result.exit_code == 78
    assert f"load.yaml:{error}" in result.output
