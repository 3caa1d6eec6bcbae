"""Nodes of different releases understand each other."""

import pytest
from msgspec import msgpack

from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.runtime.workers.thespian import control_messages

RULES = {"lease_us": 2000, "margin_us": 1000, "static_share": 1, "workers": 1}


@pytest.mark.parametrize(
    "released",
    [
        ["Mail", "a.worker-0", [b"frame"]],
        ["Reply", "a.worker-0", b"envelopes"],
        ["Gone", "a.worker-0", 1],
        ["Leading", "a", 1, RULES, []],
        ["Errand", "a", "b", b"nonce", b"sealed"],
    ],
)
def test_hubs_speak_as_the_first_release_does(released):
    message = control_messages.decode(msgpack.encode(released))
    assert msgpack.decode(control_messages.encode(message)) == released


def test_envelopes_are_those_of_the_first_release():
    released = [
        ["Hello", "a.worker-0", 1, [], [], 3, True],
        ["Post", "a.worker-0", 1, 1, ["PoolGone", "cap/database/db", "pool/u@db"]],
        ["Beat", "a.worker-0", 1, 1, 100],
        ["Rejoin", "a.worker-0", 1, 3],
    ]
    assert msgpack.decode(envelopes.encode(envelopes.decode(msgpack.encode(released)))) == released
