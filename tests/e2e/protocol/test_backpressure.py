"""Messages of any size stream through, and a slow peer never fills the pooler's memory."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.activity import wait_for_event
from tests.support.differential import QUICK_LOGIN, same_as_postgres
from tests.support.frontend import (
    COPY_DONE,
    SYNC,
    close_statement,
    copy_data,
    parse,
    parse_and_run,
    query,
    run,
)
from tests.support.pooler import pool

MEGABYTE = 1 << 20
HUGE = 64 * MEGABYTE
ALLOWED_GROWTH = 32 * MEGABYTE
LENGTH = "SELECT length($1::text)"


@pytest.fixture(scope="module")
def measured(postgres, module_pooler):
    return module_pooler({"single": pool(postgres, 1, user=QUICK_LOGIN)})


@pytest.fixture
def client(connect, measured):
    """A client whose test fails if the pooler's memory peaks far above where it began."""
    client = connect("single", measured)
    client.must("SELECT 1")
    before = measured.memory("VmHWM")
    yield client
    assert measured.memory("VmHWM") - before < ALLOWED_GROWTH


def send_until_blocked(client, stream):
    """Returns what is left of `stream` once the peer has stopped reading."""
    rest, patience = memoryview(stream), client.socket.gettimeout()
    client.socket.settimeout(0.3)
    with pytest.raises(TimeoutError):
        while rest:
            rest = rest[client.socket.send(rest) :]
    client.socket.settimeout(patience)
    return rest


@same_as_postgres(environments=["moving"])
def test_large_messages_of_every_kind(env):
    client, text = env.client(), "x" * 2 * MEGABYTE
    assert client.value(f"SELECT length('{text}')") == str(len(text))
    client.exchange(parse("s", f"SELECT length('{text}' || $1)"), SYNC)
    env.disturb()
    assert client.exchange(run("s", text), SYNC).value == str(2 * len(text))
    assert client.query(f"SELECT repeat('x', {len(text)})::int").sqlstates == ["22P02"]


@pytest.mark.parametrize("rows", [1, 1024], ids=["one_huge_row", "many_rows"])
def test_slow_reader_holds_the_server_back(client, observer, rows):
    pid = client.backend_pid()
    chunk = f"repeat(repeat('x', 1024), {HUGE // rows // 1024})"
    client.send(query(f"SELECT {chunk} FROM generate_series(1, {rows})"))
    wait_for_event(observer, pid, "ClientWrite")
    received = client.replies().of_kind("D")
    assert sum(row.body.count(b"x", 6) for row in received) == HUGE


def test_client_leaving_an_endless_result_frees_the_backend(client, connect, measured, observer):
    pid = client.backend_pid()
    client.send(query("SELECT repeat('x', 1000), generate_series(1, 100000000)"))
    wait_for_event(observer, pid, "ClientWrite")
    client.close()
    assert connect("single", measured).value("SELECT 1") == "1"


@pytest.mark.parametrize("name", ["", "named"])
def test_huge_parameter_streams(client, name):
    assert client.exchange(parse_and_run(name, LENGTH, "x" * HUGE), SYNC).value == str(HUGE)


def test_huge_result_and_huge_parameter_cross_without_deadlock(client):
    size = HUGE // 2
    download = parse_and_run("", f"SELECT repeat(repeat('x', 1024), {size // 1024})")
    rest = send_until_blocked(client, download + parse_and_run("", LENGTH, "y" * size) + SYNC)
    with ThreadPoolExecutor(1) as writer:
        writer.submit(client.socket.sendall, rest)
        (downloaded,), (length,) = client.read_until("Z").rows
    assert len(downloaded) == int(length) == size


def test_queued_client_is_held_back(client, connect, measured):
    holder = connect("single", measured)
    holder.hold_backend()
    rest = send_until_blocked(client, parse_and_run("", LENGTH, "x" * HUGE) + SYNC)
    holder.must("COMMIT")
    client.socket.sendall(rest)
    assert client.read_until("Z").value == str(HUGE)


def test_queued_parse_is_held_back_too(connect):
    holder, writer = connect("single"), connect("single")
    holder.hold_backend()
    rest = send_until_blocked(writer, parse_and_run("", "--" + "x" * HUGE + "\nSELECT 1") + SYNC)
    assert len(rest) > HUGE // 2
    holder.must("COMMIT")
    writer.socket.sendall(rest)
    assert writer.read_until("Z").value == "1"


def test_slow_server_holds_a_copy_back(client, observer):
    observer.must("DROP TABLE IF EXISTS sink; CREATE TABLE sink (line text)")
    observer.must("BEGIN; LOCK sink")
    try:
        rows = copy_data("x" * 65536 + "\n") * 1024
        rest = send_until_blocked(client, query("COPY sink FROM STDIN WHERE false") + rows)
    finally:
        observer.must("COMMIT")
    client.socket.sendall(rest)
    client.socket.sendall(COPY_DONE)
    assert client.read_until("Z").kinds == "GCZ"


@pytest.mark.usefixtures("client")
def test_idle_clients_do_not_keep_their_largest_buffer(connect, measured):
    padded = "SELECT 1 --" + "x" * 2 * MEGABYTE
    for _ in range(30):
        assert connect("single", measured).value(padded) == "1"


def test_closed_statements_do_not_pile_up(client):
    padding = "x" * (MEGABYTE // 4)
    client.exchange(parse("kept", "SELECT 'kept'"), SYNC)
    for number in range(256):
        statement = parse_and_run("s", f"SELECT {number} --{padding}")
        assert client.exchange(statement, close_statement("s"), SYNC).value == str(number)
    assert client.exchange(run("kept"), SYNC).value == "kept"
