import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pgbaton.protocol import wire
from pgbaton.protocol.startup import (
    CancelRequest,
    EncryptionRequest,
    Startup,
    StartupReader,
    cancel_request,
    startup_packet,
)
from tests.support.login import GSS_REQUEST, SSL_REQUEST, packet


def parse(**parameters):
    return StartupReader().feed(startup_packet({"user": "u", **parameters})).startup


def test_a_packet_may_be_split_at_any_byte():
    whole = startup_packet({"user": "u", "TimeZone": "UTC"})
    for cut in range(len(whole)):
        reader = StartupReader()
        assert reader.feed(whole[:cut]) is None
        assert reader.feed(whole[cut:] + b"rest").startup == Startup(
            "u", "u", {b"timezone": b"UTC"}
        )
        assert reader.take_rest() == b"rest"


def test_direct_parameters_are_applied_after_options():
    startup = parse(A="direct", options=r" -c a=1 -cB=x\ y\\  --c-d=e=f-g")
    assert list(startup.settings.items()) == [
        (b"b", b"x y\\"),
        (b"c_d", b"e=f-g"),
        (b"a", b"direct"),
    ]


@pytest.mark.parametrize(
    ("value", "wanted"), [("database", True), ("ON", True), ("t", True), ("0", False), ("n", False)]
)
def test_replication_is_a_boolean_or_database(value, wanted):
    assert parse(replication=value).replication is wanted


@pytest.mark.parametrize(("asked", "granted", "told"), [(0, 0, 0), (1, 0, 1), (2, 2, 0), (9, 2, 1)])
def test_a_client_is_told_only_when_it_gets_an_older_version(asked, granted, told):
    login = StartupReader().feed(packet(3 << 16 | asked, b"user\0u\0\0"))
    assert login.startup.minor_version == granted
    assert login.negotiation == told * wire.message(b"v", bytes([0, 3, 0, granted, 0, 0, 0, 0]))


def test_unknown_protocol_extensions_are_listed_and_not_taken_for_settings():
    login = StartupReader().feed(startup_packet({"user": "u", "_pq_.x": "1"}))
    assert login.negotiation == wire.message(b"v", b"\0\3\0\0\0\0\0\1_pq_.x\0")
    assert login.startup.settings == {}


def test_each_kind_of_encryption_may_be_asked_for_once():
    reader = StartupReader()
    assert reader.feed(GSS_REQUEST) == EncryptionRequest("GSSAPI encryption")
    assert reader.feed(SSL_REQUEST) == EncryptionRequest("SSL")
    with pytest.raises(wire.ProtocolError, match=r"unsupported frontend protocol 1234\.5679"):
        reader.feed(SSL_REQUEST)


@pytest.mark.parametrize("size", [4, 256])
def test_cancel_requests_carry_short_and_long_secrets_without_showing_them(size):
    request = StartupReader().feed(cancel_request(wire.int32(7) + b"z" * size))
    assert request == CancelRequest(7, b"z" * size)
    assert "z" not in repr(request)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (wire.int32(7), "invalid length of startup packet"),
        (wire.int32(10_005), "invalid length of startup packet"),
        (wire.int32(-1), "invalid length of startup packet"),
        (b"\x16", "direct SSL"),
        (SSL_REQUEST + b"x", "unencrypted data after SSL request"),
        (cancel_request(bytes(7)), "invalid length of cancel"),
        (cancel_request(bytes(261)), "invalid length of cancel"),
        (packet(2 << 16, b""), "unsupported frontend protocol 2.0"),
        (packet(3 << 16, b""), "expected terminator"),
        (packet(3 << 16, b"user\0u\0"), "expected terminator"),
        (packet(3 << 16, b"user\0u\0a\0\0"), "expected terminator"),
        (startup_packet({}), "no PostgreSQL user name"),
        (startup_packet({"user": "u", "replication": "o"}), 'parameter "replication": "o"'),
        (startup_packet({"user": "u", "options": "-c a"}), "-c a requires a value"),
        (startup_packet({"user": "u", "options": "--a"}), "--a requires a value"),
        (startup_packet({"user": "u", "options": "a=1"}), "invalid command-line argument"),
    ],
)
def test_a_bad_packet_names_its_fault(data, complaint):
    with pytest.raises(wire.ProtocolError, match=complaint):
        StartupReader().feed(data)


def test_a_parameter_cannot_smuggle_in_another():
    with pytest.raises(wire.ProtocolError, match="zero byte"):
        startup_packet({"application_name": "x\0user\0postgres"})


@settings(derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([b"\0", b"options\0", b"-c", b"-", b"\\", b" ", b"=", b"\xff"])))
def test_any_parameters_are_either_read_or_refused(pieces):
    with contextlib.suppress(wire.ProtocolError):
        login = StartupReader().feed(packet(3 << 16, b"user\0u\0" + b"".join(pieces) + b"\0\0"))
        assert login.startup.user == "u"
