"""TLS on both sides, between libpq and a real PostgreSQL."""

import asyncio
import signal
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import psycopg
import pytest

from pgbaton.actors.runtime.postgres.connector import ConnectFailed, open_backend
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.runtime.tls.policy import load_server_tls
from pgbaton.actors.topology.settings import Database, General
from pgbaton.admin.demo.scratch_postgres import ScratchPostgres, free_port
from pgbaton.admin.loader.source import load_settings
from pgbaton.protocol import wire
from tests.support.certificates import Authority
from tests.support.frontend import GSS_REQUEST, PROTOCOL_3_0, SSL_REQUEST, startup
from tests.support.login import on_uvloop
from tests.support.metrics import scrape
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

BACKEND = "SELECT ssl, client_dn, pid FROM pg_stat_ssl WHERE pid = pg_backend_pid()"


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def server(authority):
    hba = ["hostnossl template1 all all reject", f"host all {USER} all scram-sha-256"]
    with ScratchPostgres(hba=hba) as server:
        server.sql(f"CREATE USER {USER} PASSWORD '{PASSWORD}'")
        authority.secure(server)
        yield server


@pytest.fixture(scope="module")
def secured(module_pooler, server, postgres, authority, tmp_path_factory):
    def verifying(mode, ca=authority.certificate, **keys):
        return pool(server, server_tls_mode=mode, server_tls_ca_cert=ca, **keys)

    certificate, key = authority.issue("baton")
    stranger = Authority(tmp_path_factory.mktemp("stranger"), "stranger")
    modes = ("disable", "allow", "prefer", "require")
    pools = {mode: pool(server, server_tls_mode=mode) for mode in modes} | {
        "allow-refused": pool(server, server_database="template1"),
        "prefer-declined": pool(postgres, server_tls_mode="prefer"),
        "require-declined": pool(postgres, server_tls_mode="require"),
        "verify-ca": verifying("verify-ca"),
        "verify-full": verifying("verify-full", server_host="localhost"),
        "wrong-name": verifying("verify-full"),
        "wrong-ca": verifying("verify-ca", stranger.certificate),
        "identified": verifying(
            "require", server_tls_certificate=certificate, server_tls_private_key=key
        ),
    }
    web = {"enabled": True, "port": free_port()}
    started = module_pooler(
        pools, tls_mode="require", admin_password=PASSWORD, web=web, **authority.pooler_keys()
    )
    started.web_port = web["port"]
    return started


def connect(pooler, database="require", **options):
    return psycopg.connect(pooler.dsn(database), autocommit=True, **options)


def backend_of(pooler, database="require", **options):
    with connect(pooler, database, **options) as client:
        return client.execute(BACKEND).fetchone()


@pytest.mark.parametrize("negotiation", ["postgres", "direct"])
def test_a_client_verifies_the_pooler_and_binds_its_login(secured, authority, negotiation):
    options = {"sslmode": "verify-full", "sslrootcert": authority.certificate}
    assert backend_of(secured, channel_binding="require", sslnegotiation=negotiation, **options)[0]


def test_plain_text_is_refused_when_tls_is_required(secured):
    with pytest.raises(psycopg.OperationalError, match="without SSL is not allowed"):
        connect(secured, sslmode="disable")


@pytest.mark.parametrize("database", ["disable", "allow", "prefer-declined"])
def test_modes_that_reach_postgres_in_plain_text(secured, database):
    assert backend_of(secured, database)[0] is False


@pytest.mark.parametrize("database", ["allow-refused", "prefer", "verify-ca", "verify-full"])
def test_modes_that_reach_postgres_over_tls(secured, database):
    assert backend_of(secured, database)[0] is True


@pytest.mark.parametrize(
    ("database", "cause"),
    [
        ("require-declined", "does not support TLS"),
        ("wrong-name", "IP address mismatch"),
        ("wrong-ca", "certificate verify failed"),
    ],
)
def test_a_server_that_falls_short_is_not_used(secured, database, cause):
    with pytest.raises(psycopg.Error, match=cause):
        backend_of(secured, database)


def test_metrics_count_tls_towards_postgres(secured):
    assert backend_of(secured, "verify-ca")[0] and not backend_of(secured, "disable")[0]
    with pytest.raises(psycopg.OperationalError):
        backend_of(secured, "wrong-ca")
    values = scrape(secured.web_port)

    def figures(name):
        series = ("connections", "handshake_duration_seconds_count", "handshake_errors_total")
        return [values(f"server_tls_{each}", pool=name)[0] for each in series]

    assert (figures("verify-ca"), figures("disable")) == ([1, 1, 0], [0, 0, 0])
    assert figures("wrong-ca")[:2] == [0, 0] and figures("wrong-ca")[2] >= 1
    assert values("server_tls_handshake_duration_seconds_sum", pool="verify-ca")[0] > 0


def test_large_values_cross_both_ways(secured):
    text = "0123456789" * 800_000
    with connect(secured) as client:
        assert client.execute("SELECT %s::text", [text]).fetchone() == (text,)


def test_a_cancel_travels_over_tls(secured, server):
    sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    with connect(secured) as client, ThreadPoolExecutor() as threads:
        sleeping = threads.submit(client.execute, "SELECT pg_sleep(20)")
        wait_until(lambda: server.sql(sleepers) == "1")
        client.cancel_safe()
        assert isinstance(sleeping.exception(), psycopg.errors.QueryCanceled)


def test_the_console_answers_over_tls(secured):
    with psycopg.connect(secured.dsn("pgdoorman", "admin", PASSWORD), autocommit=True) as console:
        assert console.pgconn.ssl_in_use
        assert console.execute("SHOW VERSION").fetchone()


def test_bytes_sent_ahead_of_the_handshake_are_refused(secured):
    with socket.create_connection((secured.host, secured.port), 10) as raw:
        raw.sendall(GSS_REQUEST)
        assert raw.recv(1) == b"N"
        raw.sendall(SSL_REQUEST + b"early")
        assert b"unencrypted data" in raw.recv(1000)


def test_direct_tls_needs_alpn(secured):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with context.wrap_socket(socket.create_connection((secured.host, secured.port), 10)) as client:
        assert b"ALPN" in client.recv(1000)


def test_a_renegotiation_is_refused_at_once(pooler, postgres, authority):
    hba = {"content": "host all all all trust"}
    running = pooler({"db": pool(postgres)}, pg_hba=hba, **authority.pooler_keys())
    command = ["openssl", "s_client", "-tls1_2", "-starttls", "postgres", "-connect"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([*command, f"{running.host}:{running.port}"], bufsize=0, **pipes) as peer:
        try:
            peer.stdin.write(startup({"user": USER, "database": "db"}, PROTOCOL_3_0))
            seen = b""
            while b"Z\0\0\0\5I" not in seen:
                seen += (piece := peer.stdout.read(1 << 16))
                assert piece, seen
            peer.stdin.write(b"R\n")
            peer.wait(10)
            assert b"no renegotiation" in peer.stdout.read()
        finally:
            peer.kill()


@pytest.mark.parametrize(
    ("common_name", "alternatives", "host", "is_accepted"),
    [
        ("127.0.0.1", [], "127.0.0.1", True),
        ("127.0.0.1", ["localhost"], "127.0.0.1", True),
        ("127.0.0.1", ["127.0.0.2"], "127.0.0.1", False),
        ("127.0.0.2", [], "127.0.0.1", False),
        ("other", ["127.0.0.1"], "127.0.0.1", True),
        ("DB.example.test", [], "db.example.test", True),
        ("db.example.test", ["127.0.0.1"], "db.example.test", True),
        ("db.example.test", ["other.example.test"], "db.example.test", False),
        ("other", ["*.example.test"], "db.example.test", True),
        ("other", ["*.test"], "db.test", True),
        ("other", ["*.example.test"], "a.db.example.test", False),
        ("other", ["*.example.test"], "example.test", False),
        ("other", ["d*.example.test"], "db.example.test", False),
    ],
)
@on_uvloop
async def test_verify_full_matches_names_as_libpq_does(
    authority, common_name, alternatives, host, is_accepted
):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*authority.issue(common_name, alternatives))

    async def serve(reader, writer):
        with closing(writer), suppress(OSError):
            await reader.read(8)
            writer.write(b"S")
            await writer.start_tls(context)
            await reader.read(1 << 16)
            writer.write(wire.error_from_fields({b"S": b"FATAL", b"M": b"reached the login"}))

    general = General(server_tls_mode="verify-full", server_tls_ca_cert=authority.certificate)
    tls, user = load_server_tls(general, Database(users=[])), Credentials.plain(USER, "")
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        with pytest.raises(ConnectFailed) as ours:
            await open_backend(host, port, "db", user, {}, 30, tls, ip="127.0.0.1")
        options = {"sslmode": "verify-full", "sslrootcert": authority.certificate}
        with pytest.raises(psycopg.OperationalError) as libpq:
            await asyncio.to_thread(
                psycopg.connect, host=host, hostaddr="127.0.0.1", port=port, **options
            )
    assert ["reached the login" in str(each.value) for each in (ours, libpq)] == [is_accepted] * 2


def test_a_reload_recycles_only_backends_whose_certificate_changed(secured, authority):
    def reload():
        with psycopg.connect(secured.dsn("pgdoorman", "admin", PASSWORD), autocommit=True) as admin:
            admin.execute("RELOAD")

    before, bystander = backend_of(secured, "identified"), backend_of(secured, "verify-ca")
    assert before[1] == "/CN=baton"
    reload()
    assert backend_of(secured, "identified") == before
    key = Path(authority.issue("baton").key)
    good = key.read_bytes()
    key.write_text("half written")
    secured.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "not a usable PEM key" in secured.log)
    assert backend_of(secured, "identified") == before
    key.write_bytes(good)
    reload()
    assert backend_of(secured, "identified") != before
    assert backend_of(secured, "verify-ca") == bystander


def test_verify_full_admits_only_clients_with_a_certificate(pooler, postgres, tmp_path):
    authority = Authority(tmp_path)
    keys = authority.pooler_keys() | {"tls_mode": "verify-full", "tls_rate_limit_per_second": 20}
    strict = pooler({"db": pool(postgres)}, **keys)
    certificate, key = authority.issue(USER)
    with pytest.raises(psycopg.OperationalError):
        connect(strict, "db", sslmode="require")
    assert backend_of(strict, "db", sslcert=certificate, sslkey=key)
    wait_until(lambda: "did not return a certificate" in strict.log)


def test_generate_and_check_insist_on_tls_when_told_to(server, postgres, tmp_path):
    def run(*arguments):
        program = Path(sys.executable).with_name("pgbaton")
        return subprocess.run([program, *arguments], capture_output=True, text=True)

    path = tmp_path / "generated.yaml"
    generate = ("generate", "--ssl", "--host", server.host, "-o", path, "--port")
    assert "does not support TLS" in run(*generate, str(postgres.port)).stderr
    assert run(*generate, str(server.port)).returncode == 0
    text = path.read_text()
    assert {each.server_tls_mode for each in load_settings(path).pools.values()} == {"require"}
    path.write_text(text.replace(str(server.port), str(postgres.port)))
    assert "does not support TLS" in run("check", "--connect", path).stdout


def test_versions_ciphers_and_curve_are_the_configured_ones(pooler, server, authority):
    ours, theirs = "ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES128-SHA256"
    running = pooler(
        {"db": pool(server, server_tls_mode="require")},
        tls_protocols=["tlsv1.2"],
        tls_ciphers=ours,
        tls_ecdh_curve="prime256v1",
        server_tls_protocols=["tlsv1.2"],
        server_tls_ciphers=theirs,
        **authority.pooler_keys(),
    )

    def shake_hands(curve):
        context = ssl.create_default_context(cafile=authority.certificate)
        context.verify_flags = ssl.VERIFY_DEFAULT
        context.set_ecdh_curve(curve)
        with (
            socket.create_connection((running.host, running.port)) as plain,
            context.wrap_socket(plain, server_hostname="localhost") as direct,
        ):
            return direct.version(), direct.cipher()[0]

    assert shake_hands("prime256v1") == ("TLSv1.2", ours)
    with pytest.raises(OSError):
        shake_hands("secp384r1")
    with psycopg.connect(running.dsn("db")) as client:
        used = "SELECT version, cipher FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
        assert client.execute(used).fetchone() == ("TLSv1.2", theirs)
