import asyncio
import itertools
from contextlib import asynccontextmanager

import pytest

from pgbaton.actors.runtime.postgres.connector import ConnectFailed, open_backend, send_cancel
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.tls.policy import load_server_tls
from pgbaton.actors.topology.settings import Database, General
from pgbaton.protocol import wire
from pgbaton.protocol.auth import messages
from pgbaton.protocol.auth.messages import AuthRequest
from tests.support.login import SSL_REQUEST, credentials, listening, on_uvloop, read_message
from tests.support.waiting import wait_until

PASSWORD = "hunter2\u00a0\u2168"
SUPERUSER = Credentials.plain("postgres", "")
role_numbers = itertools.count()


def create_role(postgres, method):
    """A role that must log in by `method`, and its password as the server stores it."""
    name = f"connector_{next(role_numbers)}"
    stored = postgres.sql(
        f"SET password_encryption = '{'md5' if method == 'md5' else 'scram-sha-256'}';"
        f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}' IN ROLE auth_{method};"
        f"SELECT rolpassword FROM pg_authid WHERE rolname = '{name}'"
    )
    return name, stored


async def log_in(port, user, host="127.0.0.1", timeout_s=30):
    backend = await open_backend(
        host, port, "postgres", user, {"TimeZone": "Asia/Tokyo"}, timeout_s
    )
    backend.transport.close()
    return backend


async def failure(*arguments, **options):
    with pytest.raises(ConnectFailed) as caught:
        await log_in(*arguments, **options)
    assert "hunter2" not in caught.value.message
    return caught.value


async def reveal_client_key(user):
    async with listening(user) as gate:
        await log_in(gate.port, Credentials.plain(user.username, PASSWORD))


@asynccontextmanager
async def scripted_server(reply):
    """Yields its port, and events for a client's arrival and departure."""
    arrived, left = asyncio.Event(), asyncio.Event()

    async def serve(reader, writer):
        await reader.read(1)
        writer.write(reply)
        arrived.set()
        try:
            await reader.read()
        finally:
            left.set()
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1], arrived, left


@on_uvloop
async def test_every_kind_of_address_reaches_the_server(postgres):
    folder, port = str(postgres.socket_dir), postgres.port
    expected = {"127.0.0.1": ("127.0.0.1", port), folder: f"{folder}/.s.PGSQL.{port}"}
    if postgres.has_ipv6:
        expected["::1"] = ("::1", port)
    for host, address in expected.items():
        backend = await log_in(port, SUPERUSER, host)
        assert backend.address == address
        assert backend.parameters[b"TimeZone"] == b"Asia/Tokyo"
        assert list(backend.phase_seconds) == ["tcp_connect", "auth", "startup"]
    assert (await log_in(port, SUPERUSER, "localhost")).address in expected.values()


@pytest.mark.parametrize("method", ["password", "md5", "scram"])
@on_uvloop
async def test_a_plain_password_answers_every_method(postgres, method):
    name, _ = create_role(postgres, method)
    backend = await log_in(postgres.port, credentials(name, PASSWORD))
    assert backend.parameters[b"session_authorization"] == name.encode()
    assert (await failure(postgres.port, credentials(name, "wrong"))).sqlstate == "28P01"


@on_uvloop
async def test_an_md5_hash_passes_through(postgres):
    assert (await log_in(postgres.port, credentials(*create_role(postgres, "md5")))).key


@on_uvloop
async def test_a_verifier_passes_through_after_a_first_login_until_its_salt_changes(postgres):
    name, verifier = create_role(postgres, "scram")
    user = credentials(name, verifier)
    assert not user.can_log_in
    assert "until a client has logged in" in (await failure(postgres.port, user)).message
    await reveal_client_key(user)
    assert user.can_log_in
    await log_in(postgres.port, user)
    postgres.sql(f"ALTER ROLE {name} PASSWORD '{PASSWORD}'")
    assert "different salt" in (await failure(postgres.port, user)).message


@on_uvloop
async def test_a_server_password_is_kept_apart_from_the_clients_verifier(postgres):
    role, _ = create_role(postgres, "scram")
    user = credentials(
        *create_role(postgres, "scram"), server_username=role, server_password=PASSWORD
    )
    assert user.can_log_in
    await reveal_client_key(user)
    assert (await log_in(postgres.port, user)).parameters[b"session_authorization"] == role.encode()


@pytest.mark.parametrize(
    ("stored_as", "asked", "complaint"),
    [
        ("md5", "scram", "asks for SCRAM .* only an MD5 hash"),
        ("scram", "md5", "asks for MD5 .* only a SCRAM verifier"),
        ("md5", "password", "asks for a clear-text .* only an MD5 hash"),
    ],
)
@on_uvloop
async def test_a_secret_that_cannot_answer_says_so(postgres, stored_as, asked, complaint):
    user = credentials(create_role(postgres, asked)[0], create_role(postgres, stored_as)[1])
    with pytest.raises(ConnectFailed, match=complaint):
        await log_in(postgres.port, user)


@on_uvloop
async def test_a_closed_port_is_named(postgres):
    port = postgres.free_port()
    error = await failure(port, SUPERUSER)
    assert f'"127.0.0.1", port {port}: Connection refused' in error.message
    assert (error.sqlstate, error.timed_out) == ("", False)
    assert not await send_cancel(("127.0.0.1", port), bytes(8), 30)


@pytest.mark.parametrize(
    ("reply", "complaint"),
    [
        (wire.error_from_fields({b"M": b"no code"}), "no code"),
        (b"HTTP/1.1 400 Bad Request\r\n", "invalid message length"),
        (wire.READY_IDLE, "expected an authentication request"),
        (messages.request(AuthRequest.GSSAPI), "unsupported GSSAPI"),
        (messages.OFFER_SCRAM + messages.AUTHENTICATION_OK, "expected authentication step"),
        (messages.AUTHENTICATION_OK + wire.message(b"K", b"short"), "malformed"),
    ],
)
@on_uvloop
async def test_a_misbehaving_server_is_named_and_hung_up_on(reply, complaint):
    async with scripted_server(reply) as (port, _, left):
        error = await failure(port, credentials("u", PASSWORD))
        assert complaint in error.message
        assert error.sqlstate == ""
        await left.wait()


NO_FORK = b"Ecould not fork new process for connection: Resource temporarily unavailable\n\0"


@asynccontextmanager
async def server_that_hangs_up(*replies):
    """Answers each packet with the next reply, then closes."""

    async def serve(reader, writer):
        for reply in replies:
            request = await reader.read(1 << 16)
            writer.write(reply)
            if request != SSL_REQUEST:
                break
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]


async def failure_under(mode, port):
    tls = load_server_tls(General(server_tls_mode=mode), Database(users=[]))
    with pytest.raises(ConnectFailed) as caught:
        await open_backend("127.0.0.1", port, "postgres", SUPERUSER, {}, 30, tls)
    return caught.value


@pytest.mark.parametrize("mode", ["disable", "allow", "prefer", "require"])
@pytest.mark.parametrize("replies", [[], [b""], [NO_FORK], [b"S", b""]])
@on_uvloop
async def test_a_server_that_hangs_up_or_cannot_fork_is_waited_for(mode, replies):
    async with server_that_hangs_up(*replies) as port:
        error = await failure_under(mode, port)
    assert error.transient, error.message
    # Ahead of a handshake, anyone could have written the text.
    is_shown = replies == [NO_FORK] and mode in ("disable", "allow")
    assert ("could not fork" in error.message) == is_shown


@pytest.mark.parametrize("replies", [[b"N"], [b"Sx"], [b"S", b"HTTP/1.1 400 Bad Request"]])
@on_uvloop
async def test_a_server_that_cannot_do_tls_is_not_waited_for(replies):
    async with server_that_hangs_up(*replies) as port:
        assert not (await failure_under("require", port)).transient


@on_uvloop
async def test_a_silent_server_times_out():
    async with scripted_server(b"") as (port, _, _):
        assert (await failure(port, SUPERUSER, timeout_s=0.02)).timed_out
        assert not await send_cancel(("127.0.0.1", port), bytes(8), 0.02)


@on_uvloop
async def test_an_abandoned_login_closes_its_socket():
    async with scripted_server(b"") as (port, arrived, left):
        login = asyncio.create_task(log_in(port, SUPERUSER))
        await arrived.wait()
        login.cancel()
        await left.wait()
        assert login.cancelled()


@on_uvloop
async def test_an_opened_backend_runs_a_query_that_its_key_cancels(postgres):
    backend = await open_backend("127.0.0.1", postgres.port, "postgres", SUPERUSER, {}, 30)
    assert not backend.transport.is_reading()
    reader = asyncio.StreamReader()
    backend.transport.set_protocol(asyncio.StreamReaderProtocol(reader))
    backend.transport.resume_reading()
    backend.transport.write(wire.query(b"SELECT pg_sleep(60)"))
    activity = (
        f"SELECT wait_event FROM pg_stat_activity WHERE pid = {int.from_bytes(backend.key[:4])}"
    )
    wait_until(lambda: postgres.sql(activity) == "PgSleep")
    assert await send_cancel(backend.address, backend.key, 30)
    assert (await read_message(reader))[0] == b"T"
    assert wire.error_fields((await read_message(reader))[1])[b"C"] == b"57014"
    backend.transport.close()
