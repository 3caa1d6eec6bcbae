"""Drives the relay as a session does, with arbitrary bytes on one side or both."""

from pgbaton.protocol.relay import detached
from pgbaton.protocol.relay.conversation import Conversation, ServerState
from pgbaton.protocol.relay.replies import forward_replies
from pgbaton.protocol.relay.requests import forward_requests
from pgbaton.protocol.session.values import NO_VALUES
from tests.fuzz.inputs import assert_whole_messages, framed, joined, pieces, script, split_messages
from tests.support import frontend as f

STREAM_SIZE = 64
ERROR = b"ESERROR\0VERROR\0C22012\0Mno\0\0"
ROW = b"D\0\1\0\0\0\3abc"
SHAPE = b"T\0\1a\0" + bytes(6) + b"\0\0\0\x19\xff\xff\xff\xff\xff\xff\0\0"
DONE, READY = b"CSELECT 1\0", b"ZI"
ANSWERS = {
    b"P": [b"1"],
    b"B": [b"2"],
    b"C": [b"3"],
    b"D": [SHAPE],
    b"E": [ROW, DONE],
    b"S": [READY],
    b"Q": [SHAPE, ROW, DONE, READY],
    b"F": [b"V\0\0\0\0", READY],
}
REQUESTS = [
    f.query("SET a.b = 1; SELECT 1") + f.query(f"SELECT '{'x' * STREAM_SIZE}'") + f.TERMINATE,
    f.parse_and_run("s", "SELECT $1", "x" * STREAM_SIZE) + f.SYNC + f.run("s", 1) + f.SYNC,
    f.parse("", "SELECT $1", [23]) + f.describe_statement() + f.FLUSH + f.run("", 1) + f.SYNC,
    f.parse("s", "SELECT 1") + f.SYNC + f.query("EXECUTE s") + f.query("DEALLOCATE s"),
    f.parse("s", "?") + f.bind("s", portal="p") + f.describe_portal("p") + f.SYNC,
    f.parse_and_run("s", "DISCARD ALL") + f.close_statement("s") + f.close_portal() + f.SYNC,
    f.query("COPY t FROM STDIN") + f.copy_data("1") + f.COPY_DONE + f.function_call(1, 2),
    f.parse_and_run("", "COPY t FROM STDIN") + f.SYNC + f.copy_fail("no") + f.SYNC,
    f.query("RESET ALL") + f.query("DISCARD ALL") + f.query("LISTEN a"),
]
REPLIES = [
    [SHAPE, ROW, b"SDateStyle\0ISO\0", DONE, READY, b"A\0\0\0\1a\0\0", b"I", b"ZT"],
    [b"1", b"t\0\0", SHAPE, b"2", ROW, DONE, READY, b"2", b"s", READY],
    [b"1", b"t\0\0", b"n", READY, b"CDEALLOCATE\0", READY, b"3", b"CDISCARD ALL\0", READY],
    [b"N" + ERROR[1:], ERROR[:-1] + b"P3\0\0", b"ZE", b"ESFATAL\0VFATAL\0C57P01\0Mbye\0\0"],
    [b"G\0\0\0", b"CCOPY 1\0", READY, b"H\0\0\0", b"d1", b"c", DONE, READY],
]
CLIENT_SEEDS = [script(requests) for requests in REQUESTS]
SERVER_SEEDS = [joined(bytes([n]), *replies) for n in range(len(REQUESTS)) for replies in REPLIES]


def _attached():
    conversation = Conversation(NO_VALUES, True, STREAM_SIZE)
    conversation.server = server = ServerState(NO_VALUES, 2)
    return conversation, server


def _pass_replies(conversation, server, data):
    """Returns the requests that were waiting for these replies."""
    forward_replies(conversation, server, data)
    if conversation.stalled or conversation.fence_due:
        return forward_requests(conversation, server, b"")
    return b""


def client_side(data):
    """The server is well behaved, and fails each request that holds a question mark."""
    conversation, server = _attached()
    unread, skipping = b"", False
    for piece in pieces(data):
        unread += forward_requests(conversation, server, framed(piece))
        while (split := split_messages(unread))[0]:
            requests, unread = split
            for kind, body in requests:
                skipping &= kind != b"S"
                answers = [] if skipping else ANSWERS.get(kind, [])
                if answers and kind != b"S" and b"?" in body:
                    skipping = kind not in b"QF"
                    answers = [ERROR] if skipping else [ERROR, READY]
                elif answers and (kind, body[:1]) == (b"D", b"S"):
                    answers = [b"t\0\0", *answers]
                if answers:
                    unread += _pass_replies(conversation, server, b"".join(map(framed, answers)))
        if conversation.terminated:
            break


def server_side(data):
    choice, *replies = pieces(data)
    conversation, server = _attached()
    forward_requests(conversation, server, REQUESTS[sum(choice) % len(REQUESTS)])
    for reply in filter(None, map(framed, replies)):
        _pass_replies(conversation, server, reply)


def detached_input(data):
    """No backend is ever free, so each request that wants one is refused."""
    conversation = Conversation(NO_VALUES, True, STREAM_SIZE)
    for piece in pieces(data):
        conversation.hold(framed(piece))
        detached.ends_politely(conversation)
        wanted = True
        while wanted:
            detached.starts_with_refusable_request(conversation)
            reply, wanted = detached.consume_unattached(conversation)
            if wanted:
                reply += detached.refuse_request(conversation, "53300", "no backend")
            assert_whole_messages(reply)
