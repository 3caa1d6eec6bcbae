import asyncio
import json
import logging
import os
import re
import socket
import subprocess
import sys
from types import SimpleNamespace

import psycopg
import pytest

from pgbaton.actors.latency import bucket_of
from pgbaton.actors.runtime.process.daemon import Daemon
from pgbaton.actors.topology.settings import Database, Settings, User
from pgbaton.admin.logs.filters import log_filter, set_log_filter
from pgbaton.admin.logs.floods import LINES_PER_WINDOW
from pgbaton.admin.logs.stats import LinePerPool, PeriodReporter
from pgbaton.admin.logs.writer import BackgroundWriter
from tests.support.pooler import pool
from tests.support.waiting import wait_until


@pytest.fixture(autouse=True)
def default_filter():
    set_log_filter("default")
    yield
    set_log_filter("default")


@pytest.mark.parametrize(
    ("text", "debugging"),
    [
        ("warn,pg_doorman::pool::pool_coordinator=debug", {"coordinator"}),
        ("off, pg_doorman::pool = DEBUG", {"pool", "coordinator"}),
        ("coordinator=info,pg_doorman::pool=debug", {"pool"}),
        ("client=off,trace", {"pool", "coordinator"}),
        ("default", set()),
    ],
)
def test_a_filter_replaces_the_one_before(text, debugging):
    set_log_filter("client=debug")
    set_log_filter(text)
    for module in ("pool", "coordinator", "client"):
        enabled = logging.getLogger(f"pgbaton.{module}").isEnabledFor(logging.DEBUG)
        assert enabled == (module in debugging)


@pytest.mark.parametrize("text", ["", ",", "loud", "debug,pol=debug", "pool=", "=debug"])
def test_a_bad_filter_changes_nothing(text):
    set_log_filter("warn")
    with pytest.raises(ValueError, match="expected"):
        set_log_filter(text)
    assert log_filter() == "warn"


def test_every_line_is_written_or_counted_when_the_reader_stalls():
    reading, writing = os.pipe()
    writer = BackgroundWriter(writing, capacity=10_000)
    for _ in range(2000):
        writer.handle(logging.makeLogRecord({"msg": "x" * 200}))
    written = dropped = 0
    with open(reading) as pipe:
        while written + dropped < 2000:
            if notice := re.match(r"dropped (\d+) log lines", pipe.readline()):
                dropped += int(notice[1])
            else:
                written += 1
    os.close(writing)
    assert dropped
    assert written + dropped == 2000


def test_exit_does_not_wait_for_a_stalled_reader():
    program = (
        "import logging; from pgbaton.admin.logs.setup import configure_logging;"
        "configure_logging();"
        "logging.getLogger('pgbaton').info('x' * 1000000)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as child:
        assert child.wait(30) == 0


def test_json_log_tells_of_permits_disconnects_and_floods(postgres, pooler, monkeypatch):
    monkeypatch.setenv("LOG_FORMAT", "structured")
    monkeypatch.setenv("LOG_LEVEL", "info,pg_doorman::pool=debug")
    running = pooler({"db": pool(postgres, max_db_connections=1)}, log_client_disconnections=True)
    with psycopg.connect(running.dsn("db"), autocommit=True) as connection:
        connection.execute("SELECT 1")
    wait_until(lambda: "client closed the connection" in running.log)
    attempts = LINES_PER_WINDOW * 3
    for _ in range(attempts):
        with socket.create_connection((running.host, running.port)) as stranger:
            stranger.sendall(b"\xff" * 8)
            stranger.recv(1000)
    running.stop()
    entries = [json.loads(line) for line in running.log.splitlines()]
    text = "\n".join(f"{entry['module']} {entry['message']}" for entry in entries)
    assert "coordinator [app@db] permit granted" in text
    assert "pool [app@db] opening a backend" in text
    held = sum(map(int, re.findall(r"suppressed (\d+) lines like: login", text)))
    assert held
    assert held + text.count("client login from") == attempts


def test_a_period_reports_use_and_each_slow_checkout_once(caplog):
    async def two_periods():
        users = (User(username="u", password="p", pool_size=1),)
        daemon = Daemon(Settings(pools={"a b": Database(users=users)}))
        daemon.runtime.configure(daemon.settings)
        [view] = await daemon.reports.pools()
        daemon.runtime.timers.stop()
        daemon.runtime.reactor.stop()
        view.last_period.queries, view.period_us = 30, 15_000_000
        view.waits.ever = [9] + [0] * (bucket_of(2_000_000) - 1) + [3]

        async def pools():
            return [view]

        control = SimpleNamespace(settings=Settings(pools={}), reports=SimpleNamespace(pools=pools))
        reporter = PeriodReporter(control, LinePerPool)
        await reporter.report()
        view.last_period.queries = 0
        await reporter.report()

    asyncio.run(two_periods())
    slow, figures = caplog.messages
    assert slow == "[u@a b] slow checkout: 3 waited 500ms or more, the longest up to 2s"
    assert figures.startswith('database="a b" user=u qps=2.0 ')
