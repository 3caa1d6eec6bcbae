import time
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pgbaton.protocol.auth.passwords import derive_keys, parse_secret
from pgbaton.protocol.auth.saslprep import prepared

PASSWORDS = [
    "pass\u200bword",  # Listed both as a space and as nothing.
    "pass\u00adword\u00a0\u2168",
    "\u00ad",
    "\u2168\u0007",
    "a\u0340\u2168",  # Prohibited, though its normal form is not.
    "\U0001f130\u2168",  # Unassigned in Unicode 3.2, with a normal form that is not.
    "\u05d0\u2122\u05d1",  # Of mixed direction only once it is normalized.
    "\u05d0\u00a01",
    "\ufb1d",
    "\U0002f868",  # Its decomposition was corrected after Unicode 3.2.
    "a\u0301\u0323\u1100\u1161",
]


@pytest.mark.parametrize("password", PASSWORDS, ids=ascii)
def test_keys_equal_those_that_postgres_derives(postgres, password):
    stored = postgres.sql(
        "BEGIN; SET LOCAL password_encryption = 'scram-sha-256';"
        f"CREATE ROLE prepared PASSWORD '{password}';"
        "SELECT rolpassword FROM pg_authid WHERE rolname = 'prepared'; ROLLBACK"
    )
    verifier = parse_secret(stored)
    assert derive_keys(password, verifier.salt, verifier.iterations).verifier == verifier


@settings(derandomize=True, deadline=None)
@given(st.text("a\u00e9\u0301\u0323\u0315\u1e69\u0f73\u1100\u1161\u11a8\ufb01\u0344"))
def test_the_normal_form_is_nfkc(text):
    assert prepared(text) == unicodedata.normalize("NFKC", text)


def test_the_longest_run_of_combining_marks_is_cheap():
    began = time.thread_time()
    prepared("a" + "\u0301" * 16_000 + "\u0323" * 16_000)
    assert time.thread_time() - began < 0.3
