"""SCRAM notices a connection that is not the one the client sees."""

from base64 import b64encode

import pytest

from pgbaton.protocol.auth.scram import ScramClient, ScramServer
from pgbaton.protocol.wire import ProtocolError


def server():
    return ScramServer(b"s", b"salt", 1)


def test_a_client_that_missed_the_offer_is_refused_only_if_there_was_one():
    first = ScramClient(b"c", b"hash").first()
    assert server().challenge(first).startswith(b"r=cs,")
    with pytest.raises(ProtocolError, match="negotiation error"):
        server().challenge(first, b"hash")


def test_a_binding_to_another_certificate_is_refused():
    exchange = server()
    exchange.challenge(ScramClient(b"c", b"other", plus=True).first(), b"hash", plus=True)
    binding = b64encode(b"p=tls-server-end-point,,other")
    with pytest.raises(ProtocolError, match="binding check failed"):
        exchange.read_proof(b"c=%b,r=cs,p=%b" % (binding, b64encode(bytes(32))))


def test_the_plus_mechanism_must_bind():
    with pytest.raises(ProtocolError, match="malformed"):
        server().challenge(ScramClient(b"c").first(), b"hash", plus=True)
