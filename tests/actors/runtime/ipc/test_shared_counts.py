"""The counts that workers share through a file."""

import random
from collections import Counter

from pgbaton.actors.caps.clients import CLIENTS
from pgbaton.actors.runtime.ipc.shared_counts import SharedClientCounts


def workers_on(path):
    return [SharedClientCounts(path, index, 2) for index in range(2)]


def test_totals_hold_while_records_change_hands(tmp_path):
    workers, draw = workers_on(tmp_path / "counts"), random.Random(1)
    keys, expected = [CLIENTS, *(("database", str(number)) for number in range(6))], Counter()
    for _ in range(1000):
        worker, key = draw.choice(workers), draw.choice(keys)
        change = -1 if worker.own[key] and draw.random() < 0.8 else 1
        worker.add(key, change)
        expected[key] += change
        assert [draw.choice(workers).total(each) for each in keys] == [expected[k] for k in keys]


def test_names_that_come_and_go_leave_nothing(tmp_path):
    first, second = workers_on(path := tmp_path / "counts")
    sizes = set()
    for number in range(50):
        first.add(("database", str(number)), 1)
        assert second.total(("database", str(number))) == 1
        first.add(("database", str(number)), -1)
        sizes.add(path.stat().st_size)
    assert len(sizes) == 1
    assert not first.own


def test_a_successor_clears_its_own_counts_and_no_other(tmp_path):
    key = ("user", "app")
    for worker in workers_on(tmp_path / "counts"):
        worker.add(key, 1)
        worker.add(CLIENTS, 1)
    successor = SharedClientCounts(tmp_path / "counts", 0, 2)
    assert successor.by_worker(key) == successor.by_worker(CLIENTS) == (0, 1)
