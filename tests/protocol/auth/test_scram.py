import pytest
import scramp

from pgbaton.protocol.auth.passwords import derive_keys
from pgbaton.protocol.auth.scram import ScramClient, ScramServer
from pgbaton.protocol.wire import ProtocolError

SALT = b"sixteen byte salt"
KEYS = derive_keys("pencil", SALT, 4096)
PROOF = b"A" * 43 + b"="


@pytest.mark.parametrize(("password", "recovered"), [("pencil", KEYS), ("pen", None)])
def test_the_server_recovers_the_client_key_from_a_right_proof_only(password, recovered):
    client = scramp.ScramClient(["SCRAM-SHA-256"], "u", password)
    server = ScramServer(b"server", SALT, 4096)
    client.set_server_first(server.challenge(client.get_client_first().encode()).decode())
    server.read_proof(client.get_client_final().encode())
    assert server.verify(KEYS.verifier) == recovered


@pytest.mark.parametrize(
    "first",
    [b"", b"n,,n=,r=", b"n,,n=,r=\xff", b"p=tls-unique,,n=,r=c", b"n,a=x,n=,r=c", b"n,,m=x,n=,r=c"],
)
def test_a_bad_first_message_is_refused(first):
    with pytest.raises(ProtocolError):
        ScramServer(b"s", SALT, 4096).challenge(first)


@pytest.mark.parametrize(
    ("final", "complaint"),
    [
        (b"c=eSws,r=cs,p=" + PROOF, "channel-binding"),
        (b"c=biws,r=replayed,p=" + PROOF, "invalid SCRAM response"),
        (b"c=biws,r=cs,p=AAAA", "malformed"),
        (b"c=biws,r=cs,p=\xff", "malformed"),
        (b"c=biws,r=cs", "malformed"),
    ],
)
def test_a_bad_final_message_is_refused(final, complaint):
    server = ScramServer(b"s", SALT, 4096)
    server.challenge(b"n,,n=,r=c")
    with pytest.raises(ProtocolError, match=complaint):
        server.read_proof(final)


@pytest.mark.parametrize(
    ("challenge", "complaint"),
    [
        (b"r=other,s=AAAA,i=4096", "nonce"),
        (b"r=c,s=AAAA,i=4096", "nonce"),
        (b"r=cs,s=AAAA,i=0", "iterations"),
        (b"r=cs,s=AAAA,i=2000000000", "iterations"),
        (b"r=cs,s=!,i=4096", "malformed"),
    ],
)
def test_a_bad_challenge_is_refused(challenge, complaint):
    with pytest.raises(ProtocolError, match=complaint):
        ScramClient(b"c").read_challenge(challenge)


def test_a_server_that_lacks_the_verifier_is_found_out():
    client, server = ScramClient(b"c"), ScramServer(b"s", SALT, 4096)
    client.read_challenge(server.challenge(client.first()))
    server.read_proof(client.prove(KEYS))
    client.verify(server.signature(KEYS.verifier))
    with pytest.raises(ProtocolError, match="signature"):
        client.verify(server.signature(derive_keys("guess", SALT, 1).verifier))
