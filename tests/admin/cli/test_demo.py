import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from tests.support.waiting import wait_until

DEMO = (Path(sys.executable).with_name("pgbaton"), "demo", "--clients=30", "--pool-size=4")


@contextmanager
def demo(*options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*DEMO, *options], **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


def read_until(process, words):
    output = ""
    while words not in output:
        line = process.stdout.readline()
        assert line, f"the demo ended early:\n{output}"
        output += line
    return output


def children_of(process):
    pids = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return [Path("/proc", pid) for pid in pids]


def test_reports_how_the_fast_user_got_its_share():
    done = subprocess.run([*DEMO, "--seconds=1"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(r"Clients\W+8\W+30\b", done.stdout)
    batch, fast = map(int, re.search(r"at the end\W+(\d+)\W+(\d+)", done.stdout).groups())
    assert min(batch, fast) >= 2
    assert batch + fast <= 5
    assert re.search(r"from the reserve\W+[1-9]", done.stdout)
    assert re.search(r"Evictions\W+[1-9]", done.stdout)
    for figure in ("Throughput", "p50", "p99"):
        assert re.search(rf"{figure}\W+\d", done.stdout)


def test_keep_serves_the_printed_address_until_interrupted():
    with demo("--seconds=0.1", "--keep") as process:
        output = read_until(process, "Ctrl-C")
        with psycopg.connect(re.search(r"psql (\S+)", output)[1]) as connection:
            data = connection.execute("SHOW data_directory").fetchone()[0]
        leftovers = [data, re.search(r"are in (\S+)\.", output)[1], *children_of(process)]
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
    assert [path for path in leftovers if Path(path).exists()] == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_load_leaves_nothing_running(number):
    with demo("--seconds=60") as process:
        read_until(process, "Starting pgbaton")
        wait_until(lambda: len(list(Path(f"/proc/{process.pid}/fd").iterdir())) > 40)
        children = children_of(process)
        process.send_signal(number)
        assert "Traceback" not in process.stdout.read()
        assert process.wait() == 130
    assert len(children) == 2
    assert not any(child.exists() for child in children)
