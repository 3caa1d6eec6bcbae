"""A transaction status that the client's requests do not explain is never passed on."""

import pytest

from pgbaton.protocol.relay import hidden
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.replies import forward_replies
from pgbaton.protocol.relay.requests import forward_requests
from pgbaton.protocol.session.values import NO_VALUES
from pgbaton.protocol.wire import ProtocolError
from tests.support.frontend import SYNC, message, parse_and_run, query

EXECUTE = parse_and_run("", "INSERT ...")
BOUND = message("1") + message("2")


def done(tag):
    return message("C", tag.encode() + b"\0")


def ready(status):
    return message("Z", status.encode())


def attached(status="I"):
    conversation = Conversation(NO_VALUES, True, 1000)
    conversation.server = server = ServerState(NO_VALUES, 10)
    server.status = ord(status)
    return conversation, server


@pytest.mark.parametrize(
    ("before", "requests", "replies"),
    [
        ("I", query("BEGIN"), done("BEGIN") + ready("T")),
        ("I", query("START TRANSACTION"), done("START TRANSACTION") + ready("T")),
        ("I", query("BEGIN; ?"), done("BEGIN") + message("E", b"SERROR\0\0") + ready("E")),
        ("I", EXECUTE + query("INSERT ..."), BOUND + done("INSERT 0 1") * 2 + ready("T")),
        ("T", query("COMMIT"), done("COMMIT") + ready("I")),
    ],
)
def test_a_status_that_the_client_caused_is_passed_on(before, requests, replies):
    c, server = attached(before)
    forward_requests(c, server, requests)
    assert forward_replies(c, server, replies) == replies


@pytest.mark.parametrize(
    ("before", "requests", "replies"),
    [
        ("I", query("INSERT ..."), done("INSERT 0 1") + ready("T")),
        ("I", EXECUTE + SYNC, BOUND + done("INSERT 0 1") + ready("T")),
        ("T", SYNC, ready("I")),
    ],
)
def test_any_other_is_an_error(before, requests, replies):
    c, server = attached(before)
    forward_requests(c, server, requests)
    with pytest.raises(ProtocolError, match="transaction status"):
        forward_replies(c, server, replies)


@pytest.mark.parametrize("tag", ["DISCARD SEQUENCES", "BEGIN"])
def test_a_hidden_statement_explains_nothing(tag):
    c, server = attached()
    hidden.execute(server, tag.encode())
    forward_requests(c, server, query("INSERT ..."))
    ours = BOUND + done(tag) + message("3") * 2
    with pytest.raises(ProtocolError, match="transaction status"):
        forward_replies(c, server, ours + done("INSERT 0 1") + ready("T"))
