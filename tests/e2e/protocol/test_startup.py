"""Probes, version negotiation, startup parameters and the sockets on either side."""

import struct
import tempfile

import pytest

from tests.support.client import WireClient
from tests.support.differential import TRANSACTION_ENVIRONMENTS, same_as_postgres
from tests.support.frontend import GSS_REQUEST, PROTOCOL_3_0, SSL_REQUEST, query, startup, strings
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until


@pytest.fixture
def stranger(shared_pooler):
    """A connection that has sent nothing yet."""
    with WireClient(shared_pooler.host, shared_pooler.port) as client:
        yield client


@pytest.mark.parametrize(
    "probes", [[SSL_REQUEST], [GSS_REQUEST], [GSS_REQUEST, SSL_REQUEST]], ids=["ssl", "gss", "both"]
)
def test_declined_probes_are_followed_by_a_login(stranger, probes):
    for probe in probes:
        stranger.socket.sendall(probe)
        assert stranger.socket.recv(1) == b"N"
    stranger.log_in("single", USER, PASSWORD)
    assert stranger.value("SELECT 1") == "1"


@pytest.mark.parametrize(
    ("minor", "options"), [(3, []), (9999, ["_pq_.unknown"]), (0, ["_pq_.a", "_pq_.b"])]
)
def test_newer_protocol_is_negotiated_down_once(stranger, minor, options):
    # A setting no other client has sent makes the login wait for a backend.
    parameters = dict.fromkeys(options, "on") | {"lock_timeout": str(5000 + minor)}
    greeting = stranger.log_in("single", USER, PASSWORD, PROTOCOL_3_0 + minor, **parameters)
    negotiations = greeting.of_kind("v")
    assert len(negotiations) == 1 and greeting[0].kind == "v"
    version, count = struct.unpack_from("!II", negotiations[0].body)
    assert version & 0xFFFF == min(minor, 2)
    assert (count, negotiations[0].body[8:]) == (len(options), strings(*options))
    assert stranger.value("SELECT 1") == "1"


def test_protocol_3_2_gets_a_long_cancel_key_that_works(stranger, observer):
    assert not stranger.log_in("single", USER, PASSWORD, PROTOCOL_3_0 + 2).of_kind("v")
    assert len(stranger.cancel_key) == 36
    stranger.send(query("SELECT pg_sleep(30) AS long_key"))
    running = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    wait_until(lambda: observer.value(running) != "0")
    stranger.cancel()
    assert stranger.replies().sqlstates == ["57014"]


def test_unsupported_major_version_is_refused(stranger):
    assert stranger.log_in("single", USER, PASSWORD, 4 << 16).sqlstates == ["0A000"]


def test_startup_packet_may_arrive_a_byte_at_a_time(stranger):
    for byte in startup({"user": USER, "database": "single"}):
        stranger.socket.sendall(bytes([byte]))
    assert stranger.authenticate(USER, PASSWORD)[-1].kind == "Z"


@pytest.mark.parametrize("length", [0, 7, 1 << 30])
def test_impossible_startup_length_ends_only_that_connection(stranger, connect, length):
    stranger.socket.sendall(struct.pack("!II", length, PROTOCOL_3_0))
    assert stranger.read_until_closed().sqlstates in ([], ["08P01"])
    assert connect("single").value("SELECT 1") == "1"


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"application_name": "it's a \\ name; --"},
        {"client_encoding": "latin1", "timezone": "asia/tokyo", "DateStyle": "german"},
        {"options": "-c IntervalStyle=iso_8601 --standard-conforming-strings=off"},
    ],
    ids=["none", "quoting", "normalised", "options"],
)
def test_greeting_reports_what_postgres_would(connect, postgres, parameters):
    direct = connect("postgres", postgres, **parameters)
    pooled = connect("single", **parameters)
    assert pooled.parameters == direct.parameters
    assert pooled.greeting.kinds.endswith("KZ")
    assert pooled.value("SHOW application_name") == direct.value("SHOW application_name")


@pytest.mark.parametrize(
    ("parameters", "setting", "value"),
    [
        ({"options": "-c statement_timeout=9000"}, "statement_timeout", "9s"),
        ({"extra_float_digits": "3"}, "extra_float_digits", "3"),
        ({"search_path": '"Odd, schema", public'}, "search_path", '"Odd, schema", public'),
        ({"options": r"-c search_path=a,\ b"}, "search_path", "a, b"),
    ],
)
def test_startup_parameter_applies_to_its_client_only(differential, parameters, setting, value):
    def conversation(env):
        client, other = env.client(**parameters), env.client()
        for _ in range(2):
            assert client.value(f"SHOW {setting}") == value
            assert other.value(f"SHOW {setting}") != value
            env.disturb()

    differential.compare(conversation)


@pytest.mark.parametrize("parameters", [{"TimeZone": "Nowhere"}, {"no_such_setting": "1"}])
def test_bad_startup_parameter_is_refused_as_postgres_would(
    stranger, connect, postgres, parameters
):
    with WireClient(postgres.host, postgres.port) as direct:
        expected = direct.log_in("postgres", USER, PASSWORD, **parameters).error
    error = stranger.log_in("single", USER, PASSWORD, **parameters).error
    assert [error[field] for field in "SCM"] == [expected[field] for field in "SCM"]
    assert connect("single").value("SELECT 1") == "1"


@same_as_postgres(environments=TRANSACTION_ENVIRONMENTS)
def test_reported_settings_follow_the_client_that_set_them(env):
    client, other = env.client(), env.client()
    client.must("SET TimeZone = 'Asia/Tokyo'")
    client.must("BEGIN; SET DateStyle = 'German'")
    client.must("ROLLBACK")
    assert client.parameters["TimeZone"] == "Asia/Tokyo"
    for _ in range(2):
        assert other.value("SHOW TimeZone") == "UTC"
        assert client.value("SHOW TimeZone") == "Asia/Tokyo"
        assert client.value("SHOW DateStyle") == "ISO, MDY"
        env.disturb()


def test_unix_sockets_on_both_sides(postgres, pooler):
    # Not `tmp_path`, which can be longer than a socket's path may be.
    with tempfile.TemporaryDirectory() as folder:
        pools = {"local": pool(postgres, server_host=str(postgres.socket_dir))}
        running = pooler(pools, unix_socket_dir=folder)
        with WireClient(folder, running.port) as client:
            client.log_in("local", USER, PASSWORD)
            assert client.value("SELECT inet_client_addr()") is None


def test_ipv6_on_both_sides(postgres, pooler, connect):
    if not postgres.has_ipv6:
        pytest.skip("this machine has no IPv6 loopback")
    running = pooler({"six": pool(postgres, server_host="::1")}, host="::1")
    assert connect("six", running).value("SELECT inet_client_addr()") == "::1"
