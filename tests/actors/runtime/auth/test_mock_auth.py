"""What a client without the password can learn about a name."""

from base64 import b64encode
from collections import Counter

import pytest

from pgbaton.actors.runtime.auth.mock_auth import MockAuth
from pgbaton.actors.runtime.postgres.credentials import Challenge, Credentials

KEY = b64encode(bytes(32)).decode()
VERIFIER = f"SCRAM-SHA-256$9000:{b64encode(bytes(40)).decode()}${KEY}:{KEY}"
STRANGERS = [f"stranger{number}" for number in range(2000)]


def mock_auth_of(*secrets):
    return MockAuth(5, (Credentials.stored(f"u{n}", text, 5) for n, text in enumerate(secrets)))


@pytest.mark.parametrize("secret", ["plain", "md5" + "0" * 32, VERIFIER])
def test_strangers_and_users_without_a_password_are_challenged_like_the_rest(secret):
    mock_auth, real = mock_auth_of(secret, ""), Credentials.stored("real", secret, 5)
    for hidden in (
        mock_auth.hide("stranger"),
        mock_auth.hide("known", Credentials.stored("known", "")),
    ):
        assert hidden.challenge == real.challenge
        assert hidden.exists == (hidden.username == "known")


def test_each_kind_of_challenge_is_as_common_among_strangers_as_among_users():
    mock_auth = mock_auth_of("plain", *[VERIFIER] * 3)
    kinds = Counter(mock_auth.challenge_for(name) for name in STRANGERS)
    assert kinds.keys() == {Challenge(True, 5, 16), Challenge(False, 9000, 40)}
    assert 350 < kinds[Challenge(True, 5, 16)] < 650


def test_a_name_keeps_its_challenge_while_the_mix_stays():
    small, large = mock_auth_of("plain", VERIFIER), mock_auth_of(VERIFIER, VERIFIER, "a", "b")
    assert all(small.challenge_for(name) == large.challenge_for(name) for name in STRANGERS)


def test_a_user_who_is_seen_again_counts_once_with_the_new_secret():
    mock_auth = mock_auth_of("plain")
    mock_auth.add(Credentials.stored("u0", VERIFIER))
    assert {mock_auth.challenge_for(name).iterations for name in STRANGERS} == {9000}


def test_with_nobody_to_imitate_it_is_scram_with_the_configured_rounds():
    assert mock_auth_of().hide("stranger").challenge == Challenge(False, 5, 16)
