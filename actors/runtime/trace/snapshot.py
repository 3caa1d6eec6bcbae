"""Turns an actor's state into plain values and back, by the names of its attributes."""

import functools
import operator
from collections import deque
from collections.abc import Callable, Iterable
from itertools import chain
from types import GetSetDescriptorType
from typing import Any

from msgspec import Struct

from pgbaton.actors import limits, messages
from pgbaton.actors.actor import Actor
from pgbaton.actors.caps import state as cap_state
from pgbaton.actors.caps.arbiter import Arbiter
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.janitor import Janitor
from pgbaton.actors.latency import Latency
from pgbaton.actors.pool.actor import Pool
from pgbaton.actors.pool.state import Backend, Waiter
from pgbaton.actors.runtime.trace.format import ActorState
from pgbaton.actors.runtime.trace.stored_names import source_name, stored_name
from pgbaton.actors.session.actor import Session

# Each makes a blank object, so that attributes an older trace lacks have their first values.
BLANKS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "Session": lambda fields: Session(0, ""),
    "Pool": lambda fields: Pool("", fields["limits"], 0),
    "Coordinator": lambda fields: Coordinator("", fields["limits"]),
    "Arbiter": lambda fields: Arbiter("", ""),
    "Janitor": lambda fields: Janitor(fields["limits"].pools),
    Backend.__name__: lambda fields: Backend(0, 0, 0),
    Waiter.__name__: lambda fields: Waiter(0, 0, 0),
    Latency.__name__: lambda fields: Latency(),
}
STRUCTS: dict[str, type[Struct]] = {
    name: value
    for module in (limits, messages, cap_state)
    for name, value in vars(module).items()
    if isinstance(value, type) and issubclass(value, Struct)
}
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "deque": deque}
_PLAIN = frozenset((int, str, bool, float, bytes, type(None)))


@functools.cache
def _layout(cls: type) -> tuple[str, tuple[str, ...]]:
    """The name a class is stored under, and its attributes if it is compiled."""
    kind = next(base.__name__ for base in cls.__mro__ if base.__name__ in BLANKS)
    members = (member for base in cls.__mro__ for member in vars(base).items())
    return stored_name(kind), tuple(
        name for name, value in members if type(value) is GetSetDescriptorType and name[0] != "_"
    )


def _layout_of(owner: object) -> tuple[str, tuple[str, ...]]:
    cls: type = type(owner)
    return _layout(cls)


@functools.cache
def _reader(names: tuple[str, ...]) -> tuple[list[str], Callable[[object], tuple[Any, ...]]]:
    ordered = sorted(name for name in names if name[0] != "_")
    read = operator.attrgetter(*ordered, "__class__")  # Two names give a tuple.
    return [stored_name(name) for name in ordered], read


def _fields(owner: object, seen: dict[int, int]) -> dict[str, Any]:
    names, read = _reader((*_layout_of(owner)[1], *getattr(owner, "__dict__", ())))
    return {
        name: value if type(value) in _PLAIN else _flatten(value, seen)
        for name, value in zip(names, read(owner), strict=False)
    }


def _flatten_all(items: Iterable[Any], seen: dict[int, int]) -> list[Any]:
    return [each if type(each) in _PLAIN else _flatten(each, seen) for each in items]


def _flatten(value: Any, seen: dict[int, int]) -> Any:
    cls = type(value)
    if cls in _PLAIN:
        return value
    if cls.__name__ in _SEQUENCES:
        items = sorted(value) if cls is set else value
        return [
            cls.__name__,
            _flatten_all(items, seen),
        ]
    if cls is dict:
        if _PLAIN.issuperset(map(type, chain(value, value.values()))):
            return ["dict", list(map(list, value.items()))]  # The janitor's has every pool.
        return ["dict", [[_flatten(k, seen), _flatten(v, seen)] for k, v in value.items()]]
    if isinstance(value, Struct):
        fields = {
            stored_name(name): _flatten(getattr(value, name), seen)
            for name in value.__struct_fields__
        }
        return [stored_name(cls.__name__), fields]
    if id(value) in seen:  # A backend is in its pool's table and in one of its lists.
        return ["same", seen[id(value)]]
    seen[id(value)] = len(seen)
    return [_layout_of(value)[0], _fields(value, seen)]


def capture(actor: Actor) -> ActorState:
    kind, _ = _layout_of(actor)
    return ActorState(getattr(actor, "address", limits.JANITOR), kind, _fields(actor, {}))


def _build(kind: str, flat: dict[str, Any], made: list[Any]) -> Any:
    kind = source_name(kind)
    fields = {source_name(name): _rebuild(value, made) for name, value in flat.items()}
    if kind in STRUCTS:
        known = STRUCTS[kind].__struct_fields__
        return STRUCTS[kind](**{name: value for name, value in fields.items() if name in known})
    built = BLANKS[kind](fields)
    for name, value in fields.items():
        if hasattr(built, name):
            setattr(built, name, value)
    return built


def _rebuild(flat: Any, made: list[Any]) -> Any:
    if not isinstance(flat, list):
        return flat
    kind, content = flat
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](_rebuild(each, made) for each in content)
    if kind == "dict":
        return {_rebuild(key, made): _rebuild(value, made) for key, value in content}
    if kind == "same":
        return made[content]
    if source_name(kind) in STRUCTS:
        return _build(kind, content, made)
    place = len(made)
    made.append(None)
    made[place] = _build(kind, content, made)
    return made[place]


def restore(state: ActorState) -> Actor:
    actor = _build(state.kind, state.fields, [])
    if not isinstance(actor, Actor):
        raise TypeError(f"{state.kind} is not an actor")
    return actor
