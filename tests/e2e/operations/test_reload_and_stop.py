"""Changing the config of a busy pooler, and stopping one."""

import signal
import socket
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.client import WireClient
from tests.support.console import Operator, edit_config
from tests.support.frontend import query
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until


@pytest.fixture
def closing():
    with ExitStack() as stack:
        yield stack.enter_context


def connect(pooler, database="shop"):
    client = WireClient(pooler.host, pooler.port)
    assert not client.log_in(database, USER, PASSWORD).sqlstates
    return client


@contextmanager
def traffic(pooler, clients):
    """Yields futures of what ended each client's run of transactions: None, or the replies."""
    done = threading.Event()

    def work(client):
        with client:
            while not done.is_set():
                client.socket.sendall(query("BEGIN; SELECT pg_sleep(0.005); COMMIT"))
                if (replies := client.read_until("EZ")).sqlstates:
                    return replies
        return None

    with ThreadPoolExecutor(clients) as threads:
        try:
            yield [threads.submit(work, connect(pooler)) for _ in range(clients)]
        finally:
            done.set()


@pytest.fixture(scope="module")
def shared(postgres, module_pooler):
    pools = {"shop": pool(postgres, 4, max_db_connections=4), "other": pool(postgres)}
    return module_pooler(pools, scaling_warm_pool_ratio=100)


@pytest.fixture
def admin(shared):
    original = shared.config_path.read_text()
    with Operator(shared) as operator:
        yield operator
        shared.config_path.write_text(original)
        operator.must("RELOAD")


def test_unchanged_file_touches_nothing(shared, admin, closing):
    client = closing(connect(shared, "other"))
    pid, config, logged = client.backend_pid(), admin.show("CONFIG"), len(shared.log)
    shared.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "Config reloaded" in shared.log[logged:])
    assert (client.backend_pid(), admin.show("CONFIG")) == (pid, config)
    assert "backend" not in shared.log[logged:].partition("Config reloaded")[2]


def test_bad_file_is_explained_and_changes_nothing(shared, admin):
    config = admin.show("CONFIG")
    edit_config(shared, lambda tree: tree["pools"]["shop"]["users"][0].update(pool_size="many"))
    error = admin.query("RELOAD").error
    assert error["C"] == "F0000" and "pool_size" in error["M"]
    assert admin.show("CONFIG") == config


def test_key_that_needs_a_restart_is_reported(shared, admin):
    edit_config(shared, lambda tree: tree["general"].update(port=free_port()))
    warnings = [notice.fields["M"] for notice in admin.query("RELOAD").of_kind("N")]
    assert "general.port: the change takes effect after a restart" in warnings
    assert admin.show("CONFIG", key="port", value=str(shared.port), changeable="no")


@pytest.mark.parametrize(
    "shrink",
    [
        lambda shop: shop["users"][0].update(pool_size=2),
        lambda shop: shop.update(max_db_connections=2),
    ],
    ids=["pool", "cap"],
)
def test_shrinking_under_load_drains_without_errors(shared, admin, closing, shrink):
    bystander = closing(connect(shared, "other"))
    pid = bystander.backend_pid()
    with traffic(shared, 6) as outcomes:
        wait_until(lambda: len(admin.show("SERVERS", database_name="shop")) == 4)
        edit_config(shared, lambda tree: shrink(tree["pools"]["shop"]))
        admin.must("RELOAD")
        wait_until(lambda: admin.figure("POOL_COORDINATOR", "current") == 2)
        assert len(admin.show("SERVERS", database_name="shop")) == 2
    assert [outcome.result() for outcome in outcomes] == [None] * 6
    assert bystander.backend_pid() == pid


def test_removed_pool_lets_its_transaction_finish(shared, admin, closing):
    holder = closing(connect(shared, "other"))
    holder.hold_backend()
    edit_config(shared, lambda tree: tree["pools"].pop("other"))
    admin.must("RELOAD")
    holder.must("COMMIT")
    assert holder.read_until_closed().sqlstates == ["57P01"]


@pytest.mark.parametrize("how", ["SIGTERM", "SHUTDOWN"])
def test_stop_under_traffic_waits_for_the_open_transaction(postgres, pooler, closing, how):
    running = pooler({"shop": pool(postgres, 3)}, shutdown_timeout="1m")
    holder, admin = closing(connect(running)), closing(Operator(running))
    holder.hold_backend()
    with traffic(running, 4) as outcomes:
        if how == "SHUTDOWN":
            assert admin.value("SHUTDOWN") == "t"
        else:
            running.process.terminate()
        assert [outcome.result().sqlstates for outcome in outcomes] == [["57P01"]] * 4
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((running.host, running.port))
    assert admin.query("RELOAD").sqlstates == ["57P03"]
    admin.must("RESUME")
    holder.must("COMMIT")
    assert running.process.wait(15) == 0
    assert admin.read_until_closed().sqlstates == ["57P01"]


def test_pause_and_stop_give_up_at_the_deadline(postgres, pooler, closing):
    running = pooler({"shop": pool(postgres)}, shutdown_timeout="100ms")
    holder, admin = closing(connect(running)), closing(Operator(running))
    holder.hold_backend()
    assert "still in use" in admin.query("PAUSE").error["M"]
    admin.must("SHUTDOWN")
    assert holder.read_until_closed().sqlstates == ["57P01"]
    assert running.process.wait(15) == 0


def test_systemd_hears_each_step_and_a_second_signal_hurries(
    postgres, pooler, closing, monkeypatch
):
    address = f"{closing(tempfile.TemporaryDirectory())}/notify"
    systemd = closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(address)
    systemd.settimeout(15)
    monkeypatch.setenv("NOTIFY_SOCKET", address)
    running = pooler({"shop": pool(postgres)}, shutdown_grace="1m", shutdown_timeout="1m")
    assert systemd.recv(100) == b"READY=1"
    running.process.send_signal(signal.SIGHUP)
    assert systemd.recv(100).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
    assert systemd.recv(100) == b"READY=1"
    holder = closing(connect(running))
    running.process.send_signal(signal.SIGINT)
    assert systemd.recv(100) == b"STOPPING=1"
    holder.hold_backend()
    running.process.send_signal(signal.SIGINT)
    assert holder.read_until_closed().sqlstates == ["57P01"]
    assert running.process.wait(15) == 0
