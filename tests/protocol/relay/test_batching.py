import pytest

from pgbaton.protocol import wire
from pgbaton.protocol.relay import batching
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.session.values import NO_VALUES
from tests.support import frontend as f
from tests.support.frontend import FLUSH, SYNC, message

SELECT = "SELECT 1"
READY = message("Z", b"I")
DONE = message("C", b"UPDATE 1\0")
STANDBY_WARNING = b"SWARNING\0C01000\0Mcanceling wait\0RSyncRepWaitForLSN\0\0"
CANCELLED = wire.error_response("57014", "canceling statement", "ERROR")


def fingerprint(request):
    return batching.fingerprint_of_request(Conversation(NO_VALUES, True, 1 << 20), request)


@pytest.mark.parametrize(
    "request_",
    [
        f.query(SELECT),
        f.parse_and_run("", SELECT) + SYNC,
        f.parse("", SELECT) + f.bind() + f.describe_portal() + f.execute() + SYNC,
        f.parse("", SELECT) + f.describe_statement() + f.run() + SYNC,
    ],
)
def test_one_whole_execution_has_a_fingerprint(request_):
    assert fingerprint(request_) == b"SELECT 0"


@pytest.mark.parametrize(
    "request_",
    [
        f.query(SELECT) * 2,
        f.query(SELECT)[:-1],
        f.parse_and_run("", SELECT),
        f.parse_and_run("", SELECT) + FLUSH,
        f.parse_and_run("", SELECT) * 2 + SYNC,
        f.parse_and_run("", SELECT) + SYNC + f.query("BEGIN"),
        f.parse_and_run("named", SELECT) + SYNC,
        f.parse("", SELECT) + f.run("other") + SYNC,
        f.parse("", SELECT) + f.bind(portal="p") + f.execute("p") + SYNC,
        f.run() + SYNC,
        f.run("unknown") + SYNC,
    ],
)
def test_no_other_request_has_one(request_):
    assert fingerprint(request_) is None


def test_replies_are_cut_at_ready_for_query_wherever_the_packets_end():
    replies = [message("D", b"Z\0\0\0\5I") + DONE + READY, READY, CANCELLED + READY]
    stream = b"".join(replies)
    for size in range(1, len(stream) + 1):
        splitter = batching.ReplySplitter()
        packets = (stream[start : start + size] for start in range(0, len(stream), size))
        assert [reply for packet in packets for reply in splitter.feed(packet)] == replies


@pytest.mark.parametrize(
    ("request_", "reply", "fate", "passed_on"),
    [
        (f.query(SELECT), DONE + READY, "unharmed", DONE + READY),
        (f.query(SELECT), CANCELLED + READY, "undone", None),
        (f.query(SELECT), DONE + CANCELLED + READY, "unharmed", DONE + READY),
        (f.run() + SYNC, DONE + CANCELLED + READY, "undone", None),
        (f.run() + SYNC, DONE + f.message("N", STANDBY_WARNING) + READY, "unconfirmed", None),
    ],
)
def test_only_a_statement_that_was_rolled_back_runs_again(request_, reply, fate, passed_on):
    assert batching.after_cancel(request_, reply) == (fate, passed_on or reply)
