"""Where the pooler listens, and the options of its sockets."""

import grp
import os
import socket
import struct
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from pgbaton.actors.runtime.io.listeners import (
    StartError,
    listening_address,
    open_listeners,
    tcp_addresses,
    tune_listeners,
)
from pgbaton.actors.runtime.io.sockets import tune
from pgbaton.actors.topology.settings import General
from pgbaton.admin.config.listener_keys import listener_conflicts
from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.client import WireClient
from tests.support.console import Operator, edit_config
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.processes import bound_addresses


@pytest.fixture
def listen():
    with ExitStack() as cleanup:
        port = free_port()
        yield lambda **keys: [
            cleanup.enter_context(each) for each in open_listeners(General(port=port, **keys))
        ]


def hosts_of(listeners):
    return [each.getsockname()[0] for each in listeners]


def test_each_host_of_a_list_is_bound_once(listen):
    assert hosts_of(listen(host="127.0.0.1, 127.0.0.2,127.0.0.1")) == ["127.0.0.1", "127.0.0.2"]


def test_a_star_means_both_families_and_covers_other_hosts():
    found = tcp_addresses(General(host="127.0.0.1,*"), [])
    assert {address[0] for _, address in found} == {"0.0.0.0", "::"}


def test_an_unusable_host_is_fatal_only_when_alone(listen, monkeypatch):
    resolve = socket.getaddrinfo

    def all_but_one(host, *arguments, **options):
        if host == "gone":
            raise socket.gaierror(socket.EAI_NONAME, "unknown name")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", all_but_one)
    with pytest.raises(StartError, match=r"gone:\d+ .*unknown name"):
        listen(host="gone")
    assert hosts_of(listen(host="gone,127.0.0.1")) == ["127.0.0.1"]


def test_a_busy_address_is_fatal_even_in_a_list_and_frees_the_others(listen):
    listen(host="127.0.0.2")
    with pytest.raises(StartError, match=r"127\.0\.0\.2:.*in use"):
        listen(host="127.0.0.1,127.0.0.2")
    assert hosts_of(listen(host="127.0.0.1")) == ["127.0.0.1"]


def test_so_reuseport_lets_two_poolers_share_a_port(listen):
    (first,), (second,) = listen(so_reuseport=True), listen(so_reuseport=True)
    assert first.getsockname() == second.getsockname()


def test_an_empty_host_leaves_the_unix_socket_with_its_group_and_mode(listen, tmp_path):
    group = grp.getgrgid(1 if os.getuid() == 0 else os.getgid())
    keys = {"host": "", "unix_socket_dir": str(tmp_path), "unix_socket_mode": "0660"}
    with pytest.raises(StartError, match=r"unix_socket_group.*no such group"):
        listen(unix_socket_group="no-such-group", **keys)
    assert not list(tmp_path.iterdir())
    (only,) = listen(unix_socket_group=group.gr_name, **keys)
    found = os.stat(listening_address(only))
    assert (found.st_gid, found.st_mode & 0o777) == (group.gr_gid, 0o660)
    with pytest.raises(StartError, match="in use"):
        listen(**keys)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"host": ""}, "nowhere to listen"),
        ({"host": "127.0.0.1,,::1"}, "host names and IP addresses"),
        ({"pid_file": ""}, "not empty"),
        ({"run_as_user": "a\0b"}, "no NUL"),
    ],
)
def test_a_problem_is_named(keys, problem):
    ((key, text),) = listener_conflicts(General(**keys))
    assert key == ("general", *keys)
    assert problem in text


def test_deferred_accepting_waits_for_the_first_byte(listen):
    (listener,) = listen()
    tune_listeners([listener], General(tcp_defer_accept=True))
    with socket.create_connection(listener.getsockname()) as client:
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
        client.send(b"x")
        listener.settimeout(15)
        listener.accept()[0].close()


def options_after_tuning(family, **keys):
    with socket.socket(family) as connection:
        tune(SimpleNamespace(get_extra_info=lambda _: connection), General(**keys))
        names = (socket.SO_SNDBUF, socket.SO_RCVBUF, socket.SO_KEEPALIVE)
        linger = connection.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER, 8)
        found = [connection.getsockopt(socket.SOL_SOCKET, name) for name in names]
        return (*found, struct.unpack("ii", linger)[0])


def test_each_family_gets_its_own_options():
    keys = {"tcp_socket_buffer_size": 20_000, "unix_socket_buffer_size": 30_000}
    # Linux doubles the sizes.
    assert options_after_tuning(socket.AF_UNIX, **keys) == (60_000, 60_000, 0, 0)
    assert options_after_tuning(socket.AF_INET, **keys) == (40_000, 40_000, 1, 0)
    assert options_after_tuning(socket.AF_INET, tcp_keepalive=False, tcp_so_linger=0)[2:] == (0, 1)
    assert options_after_tuning(socket.AF_INET, tcp_socket_buffer_size=1 << 40)[2] == 1


def test_workers_serve_an_abstract_socket_and_follow_a_reload(postgres, pooler):
    folder = f"@pgbaton-test-{os.urandom(4).hex()}"
    running = pooler({"shop": pool(postgres)}, workers=2, unix_socket_dir=folder)
    assert f"{folder}/.s.PGSQL.{running.port}" in running.log
    with WireClient(folder, running.port) as client:
        client.log_in("shop", USER, PASSWORD)
        assert client.value("SELECT 1") == "1"
    edit_config(running, lambda tree: tree["general"].update(tcp_so_linger=0, host="127.0.0.2"))
    with Operator(running) as admin:
        (notice,) = admin.must("RELOAD").of_kind("N")
    assert notice.fields["M"] == "general.host: the change takes effect after a restart"
    assert bound_addresses(running.pid) == {("127.0.0.1", running.port)}
    with WireClient(running.host, running.port) as client:
        client.log_in("shop", USER, PASSWORD)
        client.socket.sendall(b"X\0\0\0\4")
        with pytest.raises(ConnectionResetError):
            client.socket.recv(1)
