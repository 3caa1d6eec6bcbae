"""A stop of two workers is over only when both are done."""

import os
import re
import signal

from tests.support.pgbouncer import entry
from tests.support.waiting import wait_until


def test_a_console_outlasts_the_clients_of_its_own_worker(on_ini, postgres):
    running = on_ini("pgbaton", {"shop": entry(postgres)}, pool_mode="transaction", workers=2)
    wait_until(lambda: running.log.count("Started worker-") == 2)
    pids = [int(pid) for pid in re.findall(r"Started worker-\d, pid=(\d+)", running.log)]

    def avoiding(pid, connect):
        os.kill(pid, signal.SIGSTOP)
        try:
            return connect()
        finally:
            os.kill(pid, signal.SIGCONT)

    first = running.connect("shop")  # A lone client leaves one of the workers empty.
    consoles = [avoiding(pid, running.console) for pid in pids]
    consoles[0].must("SHUTDOWN WAIT_FOR_CLIENTS")
    wait_until(lambda: "once every client has left" in running.log)
    for _ in range(10):
        assert first.value("SELECT 1") == "1"
        for console in consoles:
            assert console.must("SHOW POOLS").rows
    consoles[1].must("SHUTDOWN WAIT_FOR_SERVERS")
    assert running.process.wait(15) == 0
    assert "did not stop" not in running.log
