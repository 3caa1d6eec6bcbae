"""The relay alone: bytes in, bytes out."""

import pytest

from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.detached import ends_politely
from pgbaton.protocol.relay.replies import forward_replies
from pgbaton.protocol.relay.requests import forward_requests
from pgbaton.protocol.session.values import NO_VALUES
from tests.support import frontend as f
from tests.support.frontend import SYNC, TERMINATE, message

READY = message("Z", b"I")
PARSED, BOUND, NO_DATA, DONE = message("1"), message("2"), message("n"), message("C", b"OK\0")
ERROR = message("E", b"SERROR\0VERROR\0C22012\0Mno\0\0")
ROW = message("D", b"\0\1\0\0\0\3abc")
COPYING = message("G", b"\0\0\0")
LONG = "x" * 100

# What the client sends, the server gets, the server sends, and the client gets.
EXCHANGES = {
    "streamed_query": (*[f.query(f"SELECT '{LONG}'")] * 2, *[ROW + DONE + READY] * 2),
    "renamed_statement": (
        f.parse_and_run("s", "SELECT $1", LONG) + SYNC,
        f.parse("pgbaton_1", "SELECT $1")
        + f.describe_statement("pgbaton_1")
        + f.run("pgbaton_1", LONG)
        + SYNC,
        PARSED + message("t", b"\0\0") + NO_DATA + BOUND + ROW + DONE + READY,
        PARSED + BOUND + ROW + DONE + READY,
    ),
    "skipped_requests": (*[f.parse_and_run("", "?") * 2 + SYNC] * 2, *[ERROR + READY] * 2),
    "copy": (
        *[f.query("COPY t FROM STDIN") + f.copy_data(LONG) + f.COPY_DONE] * 2,
        *[COPYING + DONE + READY] * 2,
    ),
}


def attached():
    conversation = Conversation(NO_VALUES, True, 64)
    conversation.server = server = ServerState(NO_VALUES, 10)
    return conversation, server


def splits(data):
    yield from ([data[:cut], data[cut:]] for cut in range(len(data)))
    yield [bytes([byte]) for byte in data]


@pytest.mark.parametrize("name", EXCHANGES)
def test_output_is_the_same_wherever_input_is_split(name):
    requests, forwarded, replies, relayed = EXCHANGES[name]
    cases = [(pieces, [replies]) for pieces in splits(requests)]
    cases += [([requests], pieces) for pieces in splits(replies)]
    for request_pieces, reply_pieces in cases:
        c, server = attached()
        assert b"".join(forward_requests(c, server, p) for p in request_pieces) == forwarded
        assert b"".join(forward_replies(c, server, p) for p in reply_pieces) == relayed
        assert c.is_at_rest()


@pytest.mark.parametrize("kind", "EN")
def test_large_error_or_notice_is_not_held_whole(kind):
    c, server = attached()
    forward_requests(c, server, f.query("SELECT 1"))
    replies = message(kind, b"SERROR\0CP0001\0M" + b"x" * (1 << 20) + b"\0\0") + READY
    relayed = b""
    for start in range(0, len(replies), 10_000):
        assert not c.is_at_rest()
        relayed += forward_replies(c, server, replies[start : start + 10_000])
        assert len(server.partial) < 100_000
    assert relayed == replies
    assert c.is_at_rest()
    assert c.error_codes == ([b"P0001"] if kind == "E" else None)


def test_syncs_inside_copy_take_no_memory():
    c, server = attached()
    forward_requests(c, server, f.query("COPY t FROM STDIN"))
    forward_replies(c, server, COPYING)
    assert forward_requests(c, server, SYNC * 1000) == SYNC * 1000
    assert len(server.owed) == 2


def test_uncollected_error_codes_are_bounded():
    c, server = attached()
    forward_requests(c, server, f.query("SELECT 1 / 0") * 3000)
    forward_replies(c, server, (ERROR + READY) * 3000)
    assert len(c.error_codes) < c.errors == 3000


def test_terminate_counts_only_at_a_message_boundary():
    request = f.query(f"SELECT '{LONG}'")
    for size in range(len(request) + 1):
        c, _ = attached()
        c.hold(request[:size] + TERMINATE)
        assert ends_politely(c) == (size in (0, len(request)))
