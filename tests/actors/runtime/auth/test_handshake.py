import asyncio
from base64 import b64encode

import asyncpg
import psycopg
import pytest

from pgbaton.protocol import wire
from pgbaton.protocol.auth import messages
from pgbaton.protocol.auth.passwords import Md5Hash, derive_keys
from pgbaton.protocol.auth.scram import ScramClient
from pgbaton.protocol.startup import CancelRequest, cancel_request, startup_packet
from tests.support.login import (
    GSS_REQUEST,
    SSL_REQUEST,
    credentials,
    listening,
    on_uvloop,
    packet,
    read_message,
)

HELLO = startup_packet({"user": "u"})


def as_md5(password):
    return "md5" + Md5Hash.of("u", password).hex_digest.decode()


def as_verifier(password):
    verifier = derive_keys(password, b"salt of the user", 4096).verifier
    parts = (verifier.salt, verifier.stored_key, verifier.server_key)
    return (b"SCRAM-SHA-256$4096:%b$%b:%b" % tuple(map(b64encode, parts))).decode()


every_stored_form = pytest.mark.parametrize("store", [str, as_md5, as_verifier])


async def libpq_login(handler, password, user="u"):
    connection = await psycopg.AsyncConnection.connect(
        host="127.0.0.1", port=handler.port, user=user, password=password
    )
    await connection.close()


async def send(handler, data):
    reader, writer = await asyncio.open_connection("127.0.0.1", handler.port)
    writer.write(data)
    return reader, writer


async def answer_challenge(reader, writer, password, pipelined=b""):
    """Returns the salt that the pooler gave."""
    code, salt = messages.parse_request((await read_message(reader))[1])
    if code is messages.AuthRequest.MD5:
        answer = Md5Hash.of("u", password).answer(salt)
    else:
        scram = ScramClient(b"nonce")
        writer.write(messages.scram_initial_response(scram.first()))
        salt, iterations = scram.read_challenge((await read_message(reader))[1][4:])
        answer = scram.prove(derive_keys(password, salt, iterations))
    writer.write(messages.response(answer) + pipelined)
    return salt


@every_stored_form
@pytest.mark.parametrize("password", ["secret", "p\u00e4ss\u00a0\u2168", "bell\a\u00e4", "\u00ad"])
@on_uvloop
async def test_libpq_gets_in_with_the_right_password_only(store, password):
    async with listening(credentials("u", store(password))) as handler:
        await libpq_login(handler, password)
        with pytest.raises(psycopg.OperationalError, match='authentication failed for user "u"'):
            await libpq_login(handler, "wrong")
        assert len(handler.admitted) == 1
        assert handler.endings == ["authentication"]


@on_uvloop
async def test_asyncpg_sees_an_unknown_user_as_a_wrong_password():
    async with listening() as handler:
        with pytest.raises(asyncpg.InvalidPasswordError):
            await asyncpg.connect(host="127.0.0.1", port=handler.port, user="u", password="x")


@on_uvloop
async def test_an_unknown_user_gets_the_same_salt_and_error_as_a_known_one():
    seen = []
    for users in ([], [], [credentials("u", "secret")]):
        async with listening(*users) as handler:
            reader, writer = await send(handler, HELLO)
            seen.append((await answer_challenge(reader, writer, "wrong"), await reader.read()))
            writer.close()
    assert seen[0] == seen[1] == seen[2]
    assert b"28P01" in seen[0][1]


@every_stored_form
@on_uvloop
async def test_an_empty_password_never_logs_in(store):
    async with listening(credentials("u", store(""))) as handler:
        reader, writer = await send(handler, HELLO)
        await answer_challenge(reader, writer, "")
        assert b"28P01" in await reader.read()
        writer.close()


@every_stored_form
@on_uvloop
async def test_probes_then_one_negotiation_then_pipelined_bytes_are_handed_over(store):
    async with listening(credentials("u", store("secret"))) as handler:
        reader, writer = await send(handler, GSS_REQUEST)
        assert await reader.read(1) == b"N"
        writer.write(SSL_REQUEST)
        assert await reader.read(1) == b"N"
        writer.write(packet(3 << 16 | 9999, b"user\0u\0_pq_.test\0\0\0"))
        assert await read_message(reader) == (b"v", b"\0\3\0\2\0\0\0\1_pq_.test\0")
        await answer_challenge(reader, writer, "secret", pipelined=wire.query(b"SELECT 1"))
        while (kind := (await read_message(reader))[0]) != b"Z":
            assert kind in b"RK"
        [(startup, rest)] = handler.admitted
        assert (startup.minor_version, rest) == (2, wire.query(b"SELECT 1"))
        assert handler.transports[0].is_reading()
        writer.close()


@pytest.mark.parametrize(
    ("data", "complaint", "kind"),
    [
        (wire.int32(1 << 30), b"invalid length of startup packet", "invalid_startup"),
        (SSL_REQUEST + HELLO, b"unencrypted data", "invalid_startup"),
        (HELLO + b"p" + wire.int32(1 << 30), b"invalid message length", "protocol_error"),
        (HELLO + wire.query(b"SELECT 1"), b"expected SASL response", "protocol_error"),
        (HELLO + messages.response(b"PLAIN\0"), b"invalid SASL", "protocol_error"),
        (HELLO + messages.response(b"SCRAM-SHA-256\0\0\0\0\x09n"), b"format", "protocol_error"),
    ],
)
@on_uvloop
async def test_bad_input_ends_the_connection_once_with_its_cause(data, complaint, kind):
    async with listening() as handler:
        reader, writer = await send(handler, data)
        assert complaint in await reader.read()
        assert handler.endings == [kind]
        writer.close()


@pytest.mark.parametrize("step", ["credentials_for", "admit"])
@on_uvloop
async def test_the_gate_may_refuse(step):
    def refuse(*arguments):
        raise wire.ProtocolError("sorry, too many clients already", "53300")

    async with listening(credentials("u", "secret")) as handler:
        setattr(handler, step, refuse)
        with pytest.raises(psycopg.OperationalError, match="too many clients"):
            await libpq_login(handler, "secret")
        assert handler.endings == ["refused"]


@on_uvloop
async def test_a_silent_client_is_timed_out():
    async with listening(timeout_s=0) as handler:
        reader, writer = await send(handler, b"")
        assert b"57014" in await reader.read()
        assert handler.endings == ["timeout"]
        writer.close()


@on_uvloop
async def test_a_client_that_leaves_while_its_proof_is_checked_is_not_admitted():
    user = credentials("u", "secret")
    check_proof, checked = user.check_proof, asyncio.Event()

    async def check_after_the_client_left(exchange):
        try:
            await handler.has_ended.wait()
            return await check_proof(exchange)
        finally:
            checked.set()

    user.check_proof = check_after_the_client_left
    async with listening(user) as handler:
        reader, writer = await send(handler, HELLO)
        await answer_challenge(reader, writer, "secret")
        writer.close()
        await checked.wait()
        assert (handler.admitted, handler.endings) == ([], ["closed"])


@on_uvloop
async def test_a_cancel_socket_stays_open_until_the_cancel_is_done():
    async with listening() as handler:
        reader, writer = await send(handler, cancel_request(b"\0\0\0\7abcd"))
        writer.write_eof()
        request, done = await handler.cancels.get()
        assert request == CancelRequest(7, b"abcd")
        assert not handler.transports[0].is_closing()
        done()
        assert await reader.read() == b""
        assert handler.endings == ["cancel"]
        writer.close()
