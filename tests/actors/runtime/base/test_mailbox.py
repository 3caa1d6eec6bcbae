"""The mailbox's log, which compiled code encodes without msgspec."""

import msgspec
from hypothesis import given
from hypothesis import strategies as st

from pgbaton.actors.actor import Actor
from pgbaton.actors.messages import RUNTIME, Checkin, Lease, PinsChanged, Tick
from pgbaton.actors.runtime.base.mailbox import ActorSystem

NUMBERS = st.integers(-(2**63), 2**64 - 1) | st.sampled_from(
    [edge + step for edge in (0, 2**7, 2**8, 2**16, 2**32, 2**63) for step in (-1, 0)]
)
TEXTS = st.text() | st.sampled_from([31, 32, 255, 256, 70_000]).map(lambda size: "x" * size)
MESSAGES = (
    st.builds(Lease, st.just(RUNTIME), TEXTS, NUMBERS, NUMBERS, st.booleans())
    | st.builds(Checkin, st.just(RUNTIME), NUMBERS, st.booleans(), NUMBERS | TEXTS)
    | st.builds(PinsChanged, st.just(RUNTIME), st.tuples(TEXTS))
    | st.just(Tick(RUNTIME))
)


class Silent(Actor):
    def handle(self, message, now_us, out):
        pass


def plain(value):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(value))


@given(st.lists(st.lists(MESSAGES, min_size=1), max_size=3))
def test_the_log_holds_what_msgspec_would_write(batches):
    system = ActorSystem(Silent(), None)
    system.recording = True
    for messages in batches:
        expected = []
        for message in messages:
            system.tell(message)
            system.note("between")
            expected += [system.now_us, plain(message), 0, "between"]
        assert msgspec.msgpack.decode(system.take_log()) == expected
    assert system.take_log() == b""
