"""What passes between embassies and the registrar. A letter may be lost, late or repeated.

Letters belong to a session, which begins with an embassy's full account of what it holds. Either
side that misses one has the embassy begin a new session, so nothing is ever sent again.
"""

import functools
import operator
from typing import Any

import msgspec
from msgspec import Struct

from pgbaton.actors import messages as m
from pgbaton.actors.limits import holder_of as holder_of
from pgbaton.actors.messages import Message


class Letter(Struct, frozen=True, tag=True, array_like=True):
    holder: str  # The worker it is from or for.
    session: int  # Rises with each new one, also across the worker's restarts.


class Hello(Letter, frozen=True):
    caps: list[m.ConfigureCap]
    holdings: list[m.PermitHeld]
    epoch: int = -1  # Of the one registrar that may accept it; to a later one it would be stale.
    veteran: bool = False  # It has dealt with a registrar before, so it may hold parcels.


class Post(Letter, frozen=True):
    number: int  # From 1 in each session and direction.
    message: Any


class Beat(Letter, frozen=True):
    """Sent by the embassy, and returned by the registrar as proof of its lease."""

    posts_sent: int
    at_us: int  # On the embassy's clock.


class Rejoin(Letter, frozen=True):
    epoch: int = -1


_MESSAGES: Any = functools.reduce(operator.or_, Message.__subclasses__())
_POST = msgspec.defstruct("Post", [("message", _MESSAGES)], bases=(Post,), frozen=True)
_DECODER = msgspec.msgpack.Decoder(list[Hello | _POST | Beat | Rejoin])  # type: ignore[valid-type]


def encode(letters: list[Letter]) -> bytes:
    return msgspec.msgpack.encode(letters)


def decode(data: bytes) -> list[Letter]:
    return list(_DECODER.decode(data))
