"""Poolers behind one address pass cancel requests on, with keys in PgBouncer's layout."""

import socket
from contextlib import ExitStack

import pytest

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.activity import start_long_query
from tests.support.client import WireClient
from tests.support.differential import QUICK_LOGIN
from tests.support.pooler import pool
from tests.support.waiting import PATIENCE_SECONDS, wait_until

FIRST, SECOND, STRANGER, SILENT = 1, 0x3F02, 3, 4


def key_of(peer_id, hops):
    return b"\x11" + peer_id.to_bytes(2, "little") + b"abcd" + bytes([0x50 | hops])


def start_cancel(pooler, key):
    with WireClient(pooler.host, pooler.port) as client:
        return client.start_cancel(key)


@pytest.fixture(scope="module")
def stranger():
    """Where a peer of another make would listen."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_SECONDS)
        yield listener


@pytest.fixture(scope="module")
def group(postgres, module_pooler, stranger, tmp_path_factory):
    folder, ports = str(tmp_path_factory.mktemp("peer")), (free_port(), free_port())
    with socket.create_server(("127.0.0.1", 0)) as silent:
        peers = {
            FIRST: {"host": folder, "port": ports[0]},
            SECOND: {"host": "127.0.0.1", "port": ports[1]},
            STRANGER: {"host": "127.0.0.1", "port": stranger.getsockname()[1], "pool_size": 1},
            SILENT: {"host": "127.0.0.1", "port": silent.getsockname()[1]},
        }
        pools = {"db": pool(postgres, 2, user=QUICK_LOGIN)}
        first = {"peer_id": FIRST, "port": ports[0], "unix_socket_dir": folder}
        second = {"peer_id": SECOND, "port": ports[1], "workers": 2, "cancel_wait_timeout": 500}
        yield {
            keys["peer_id"]: module_pooler(pools, peers=peers, **keys) for keys in (first, second)
        }


@pytest.mark.parametrize(("owner", "other"), [(FIRST, SECOND), (SECOND, FIRST), (SECOND, SECOND)])
def test_a_cancel_finds_its_client_through_any_peer(group, connect, observer, owner, other):
    for _ in range(3):
        client = connect("db", group[owner])
        key = client.cancel_key
        assert (key[0] >> 6, key[1:3], key[7] & 3) == (1, owner.to_bytes(2, "little"), 3)
        start_long_query(observer, client)
        with start_cancel(group[other], key) as request:
            assert request.recv(1) == b""
        assert client.replies().sqlstates == ["57014"]


def test_requests_lose_a_hop_and_take_turns(group, stranger):
    with ExitStack() as stack:
        sent = [stack.enter_context(start_cancel(group[FIRST], key_of(STRANGER, 3)))]
        with stranger.accept()[0] as arrival:
            assert arrival.recv(100)[8:] == key_of(STRANGER, 2)
            sent.append(stack.enter_context(start_cancel(group[FIRST], key_of(STRANGER, 1))))
            with start_cancel(group[FIRST], key_of(STRANGER, 0)) as spent:
                assert spent.recv(1) == b""
            stranger.setblocking(False)
            with pytest.raises(BlockingIOError):
                stranger.accept()
            stranger.settimeout(PATIENCE_SECONDS)
        with stranger.accept()[0] as arrival:
            assert arrival.recv(100)[8:] == key_of(STRANGER, 0)
        assert [request.recv(1) for request in sent] == [b"", b""]


@pytest.mark.parametrize("key", [key_of(SILENT, 3), key_of(99, 3), bytes(36)])
def test_a_request_that_nobody_takes_is_dropped(group, key):
    with start_cancel(group[SECOND], key) as request:
        assert request.recv(1) == b""
    if key == key_of(SILENT, 3):
        wait_until(lambda: f"peer {SILENT}: cancel_wait_timeout" in group[SECOND].log)
