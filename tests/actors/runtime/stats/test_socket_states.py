import os
import resource
import socket

from pgbaton.actors.runtime.stats.socket_states import open_descriptors, socket_state
from tests.support.waiting import wait_until


def test_a_tcp_socket_is_followed_through_its_states_and_left_as_it_was():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as client,
    ):
        client.setblocking(False)
        assert socket_state(listener.fileno()) == "tcp_listen"
        assert socket_state(client.fileno()) == "tcp_established"
        listener.accept()[0].close()
        wait_until(lambda: socket_state(client.fileno()) == "tcp_close_wait")
        assert not os.get_blocking(client.fileno())


def test_other_descriptors_are_told_apart():
    left, right = socket.socketpair()
    with (
        left,
        right,
        socket.socket(socket.AF_UNIX) as lone,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as datagram,
        socket.socket(type=socket.SOCK_DGRAM) as udp,
        open(__file__) as file,
    ):
        states = [socket_state(each.fileno()) for each in (left, lone, datagram, udp, file)]
        assert states == ["unix_connected", "unix_unconnected", "unix_dgram", "unknown", None]
        assert file.read()


def test_descriptors_are_found_when_none_is_left_to_list_them_with():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with socket.socket() as last:
        resource.setrlimit(resource.RLIMIT_NOFILE, (last.fileno() + 1, limits[1]))
        try:
            found = list(open_descriptors())
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        assert last.fileno() in found
