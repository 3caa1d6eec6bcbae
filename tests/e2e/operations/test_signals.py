"""What signals mean to a pooler that runs on a pgbouncer.ini."""

import os
import signal
import socket

import pytest

from tests.support.frontend import query
from tests.support.pgbouncer import PROGRAMS, entry
from tests.support.waiting import wait_until

# Debian's pgbouncer 1.18 predates the patient SIGTERM, and has no handler for SIGQUIT.
FLEETS = pytest.mark.parametrize("keys", [{}, {"workers": 2}], ids=["one", "two"])


def start(on_ini, postgres, program="pgbaton", **keys):
    databases = {"shop": entry(postgres), "sessions": entry(postgres, pool_mode="session")}
    return on_ini(program, databases, pool_mode="transaction", **keys)


def wait_until_deaf(running):
    def refuses():
        with socket.socket() as probe:
            return probe.connect_ex((running.host, running.port)) != 0

    wait_until(refuses)


@pytest.mark.parametrize("program", PROGRAMS)
def test_usr1_pauses_and_usr2_resumes(on_ini, postgres, program):
    running = start(on_ini, postgres, program)
    client = running.connect("shop")
    client.must("SELECT 1")
    running.process.send_signal(signal.SIGUSR1)
    wait_until(lambda: "SIGUSR1" in running.log)
    client.send(query("SELECT 2"))
    assert not client.has_input(within=0.1)
    running.process.send_signal(signal.SIGUSR2)
    assert client.replies().rows == [("2",)]


@FLEETS
def test_term_serves_connected_clients_until_they_leave(on_ini, postgres, keys):
    running = start(on_ini, postgres, shutdown_timeout="1ms", **keys)
    first, last = running.connect("shop"), running.connect("shop")
    running.process.terminate()
    wait_until_deaf(running)
    assert first.value("SELECT 1") == "1"
    first.close()
    assert last.value("SELECT 2") == "2"
    last.close()
    assert running.process.wait(15) == 0
    assert not list(running.folder.glob(".s.PGSQL.*"))


@FLEETS
def test_int_waits_for_backends_and_drops_the_queue(on_ini, postgres, keys):
    running = start(on_ini, postgres, default_pool_size=1, shutdown_timeout="1ms", **keys)
    holder, queued, session = map(running.connect, ("shop", "shop", "sessions"))
    holder.hold_backend()
    session.must("SELECT 1")
    queued.send(query("SELECT 1"))
    running.process.send_signal(signal.SIGINT)
    assert queued.read_until_closed().kinds == "E"
    holder.must("COMMIT")
    assert holder.read_until_closed().kinds == "E"
    assert session.value("SELECT 2") == "2"
    session.close()
    assert running.process.wait(15) == 0


@pytest.mark.parametrize(
    ("signals", "keys"),
    [([signal.SIGQUIT], {}), ([signal.SIGTERM, signal.SIGINT], {"workers": 2})],
    ids=["quit", "second signal"],
)
def test_an_open_transaction_does_not_delay_an_urgent_stop(on_ini, postgres, signals, keys):
    running = start(on_ini, postgres, shutdown_timeout="1m", **keys)
    holder = running.connect("shop")
    holder.hold_backend()
    for number in signals:
        running.process.send_signal(number)
        wait_until_deaf(running)
    assert holder.read_until_closed().kinds == "E"
    assert running.process.wait(15) == 0


def test_a_silent_server_does_not_delay_an_urgent_stop(on_ini, postgres):
    running = start(on_ini, postgres, server_connect_timeout=600)
    backend = int(running.connect("shop").backend_pid())
    os.kill(backend, signal.SIGSTOP)
    try:
        running.process.send_signal(signal.SIGQUIT)
        assert running.process.wait(15) == 0
    finally:
        os.kill(backend, signal.SIGCONT)
