"""What passes between cap clients and the cap server. An envelope may be lost, late or repeated.

Envelopes belong to a session, which begins with a cap client's full account of what it holds.
Either side that misses one has the cap client begin a new session, so nothing is ever sent again.
The tags stay as they are, since the nodes of a cluster are restarted one at a time.
"""

import functools
import operator
from typing import Any

import msgspec
from msgspec import Struct

from pgbaton.actors import messages as m
from pgbaton.actors.limits import holder_of as holder_of
from pgbaton.actors.messages import Message


class Envelope(Struct, frozen=True, tag=True, array_like=True):
    holder: str  # The worker it is from or for.
    session: int  # Rises with each new one, also across the worker's restarts.


class Hello(Envelope, frozen=True):
    caps: list[m.ConfigureCap]
    holdings: list[m.PermitHeld]
    epoch: int = -1  # Of the one cap server that may accept it; to a later one it would be stale.
    # It has dealt with a cap server before, so it may hold transfers.
    has_joined_before: bool = False


class Sequenced(Envelope, frozen=True, tag="Post"):
    number: int  # From 1 in each session and direction.
    message: Any


class Heartbeat(Envelope, frozen=True, tag="Beat"):
    """Sent by the cap client, and returned by the cap server to renew its permits."""

    messages_sent: int
    at_us: int  # On the cap client's clock.


class Rejoin(Envelope, frozen=True):
    epoch: int = -1


_MESSAGES: Any = functools.reduce(operator.or_, Message.__subclasses__())
_SEQUENCED = msgspec.defstruct(
    "Sequenced", [("message", _MESSAGES)], bases=(Sequenced,), frozen=True, tag="Post"
)
_DECODER = msgspec.msgpack.Decoder(list[Hello | _SEQUENCED | Heartbeat | Rejoin])  # type: ignore[valid-type]


def encode(envelopes: list[Envelope]) -> bytes:
    return msgspec.msgpack.encode(envelopes)


def decode(data: bytes) -> list[Envelope]:
    return list(_DECODER.decode(data))
