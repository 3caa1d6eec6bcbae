"""Requests arrive in one round when they are sent while the pooler is stopped."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.console import Operator
from tests.support.differential import QUICK_LOGIN, Endpoint
from tests.support.frontend import query
from tests.support.pooler import pool
from tests.support.waiting import wait_until

CLIENTS = 20
ROUNDS_TO_FALL_BEHIND = 40


def all_at_once(running, clients, text):
    os.kill(running.pid, signal.SIGSTOP)
    try:
        wait_until(lambda: "(stopped)" in Path(f"/proc/{running.pid}/status").read_text())
        for number, client in enumerate(clients):
            client.send(query(text.format(number)))
    finally:
        os.kill(running.pid, signal.SIGCONT)
    return [client.replies() for client in clients]


@pytest.fixture
def crowd(postgres, pooler, tmp_path):
    """As many idle backends as clients, and a shape on the list."""
    entry = pool(postgres, CLIENTS, user=QUICK_LOGIN, statement_batching="reads")
    running = pooler({"shop": entry}, statement_batch_timeout=10_000, trace_dir=str(tmp_path))
    with Endpoint(running, "shop") as endpoint, Operator(running) as operator:
        clients = [endpoint.connect() for _ in range(CLIENTS)]
        for text in ("BEGIN", "COMMIT", "SELECT 0", ";"):
            for client in clients:
                client.must(text)
        yield running, clients, operator


def test_a_burst_is_spread_over_idle_backends(crowd):
    running, clients, operator = crowd
    replies = all_at_once(running, clients, "SELECT {}")
    assert [int(each.value) for each in replies] == list(range(CLIENTS))
    assert operator.figure("BATCHING", "batches", database="shop") == 0


def test_a_pooler_that_is_behind_batches_what_arrives_together(crowd):
    running, clients, operator = crowd
    all_at_once(running, clients, "SELECT {}")  # Shows that their settings are alike.
    operator.must("TRACE START")
    for _ in range(ROUNDS_TO_FALL_BEHIND):
        all_at_once(running, clients, ";")
    replies = all_at_once(running, clients, "SELECT {}")
    assert [int(each.value) for each in replies] == list(range(CLIENTS))
    (row,) = operator.show("BATCHING", database="shop")
    assert [int(row[each]) for each in ("batches", "statements")] == [1, CLIENTS - 1]

    replay = [Path(sys.executable).with_name("pgbaton"), "replay", operator.value("TRACE STOP")]
    lines = map(json.loads, subprocess.check_output([*replay, "--json"]).splitlines())
    batched = [line["client"] for line in lines if line["message"]["type"] == "Board"]
    story = subprocess.check_output([*replay, "--explain", str(batched[2])], text=True)
    assert "number 3 of those that ask together" in story
    assert "which was idle" not in story
