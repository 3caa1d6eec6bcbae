"""Feeds a trace's records to the production actors, and checks what they say against it."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from msgspec.structs import replace

from pgbaton.actors.actor import Actor
from pgbaton.actors.invariants import Invariants, Violation
from pgbaton.actors.messages import (
    RUNTIME,
    Address,
    Attach,
    JoinBatch,
    Lease,
    Message,
    RefuseRequest,
    unused,
)
from pgbaton.actors.runtime.trace.format import ActorState, Despawn, Record, Snapshot, Spawn, Step
from pgbaton.actors.runtime.trace.snapshot import STRUCTS, capture, restore
from pgbaton.actors.runtime.trace.stored_names import source_name


@dataclass(frozen=True)
class Divergence:
    """The first place where the actors and the record disagree, or a rule is broken."""

    step: int
    now_us: int
    problem: str
    message: Message | None = None
    differing: tuple[Message | None, Message | None] | None = None  # Recorded, replayed.
    state: Any = None  # Of the receiver, after the delivery.


def _readable(flat: Any, objects: list[dict[str, Any]]) -> Any:
    """A captured value as plain JSON, without the tags that restoring it needs."""
    if not isinstance(flat, list):
        return flat
    kind, content = flat
    if kind == "same":
        return objects[content + 1]  # The actor itself comes first, and has no number.
    if kind == "dict":
        return {str(_readable(key, objects)): _readable(value, objects) for key, value in content}
    if isinstance(content, list):
        return [_readable(each, objects) for each in content]
    fields: dict[str, Any] = {}
    if source_name(kind) not in STRUCTS:
        objects.append(fields)
    fields.update({name: _readable(value, objects) for name, value in content.items()})
    return fields


def _as_first_released(output: Message | None) -> Message | None:
    """A session had one pool then, and did not name it."""
    is_newer = isinstance(output, Attach | JoinBatch | RefuseRequest)
    return replace(output, pool="") if output is not None and is_newer else output


class Replayer:
    """After a divergence the actors still get the recorded messages, but nothing is checked."""

    def __init__(self, whole: bool = True) -> None:
        """Unless `whole`, the trace is of one process among several."""
        self._whole = whole
        self.actors: dict[Address, Actor] = {}
        self.in_flight: list[Message] = []
        self.now_us = 0
        self.steps = 0
        self.divergence: Divergence | None = None
        self._invariants = Invariants(self.actors, self.in_flight, self._whole)

    def run(self, records: Iterable[Record]) -> Divergence | None:
        for record in records:
            self.apply(record)
        return self.divergence

    def apply(self, record: Record) -> None:
        if isinstance(record, Step):
            self.now_us = record.now_us
            self.steps += 1
            if record.message.to != RUNTIME:
                self._deliver(record)
        elif isinstance(record, Snapshot):
            self.now_us = record.now_us
            self.actors.clear()
            for state in record.actors:
                self._spawn(state)
            self.in_flight[:] = [each for each in record.in_flight if each.to != RUNTIME]
            self._invariants = Invariants(self.actors, self.in_flight, self._whole)
        elif isinstance(record, Spawn):
            self._spawn(record.actor)
        elif isinstance(record, Despawn):
            self.actors.pop(record.address, None)

    def state_of(self, address: Address) -> Any:
        actor = self.actors.get(address)
        return (
            None if actor is None else _readable([type(actor).__name__, capture(actor).fields], [])
        )

    def _spawn(self, state: ActorState) -> None:
        try:
            self.actors[state.address] = restore(state)
        except Exception as error:  # Another release may have kept other state.
            self._diverge(f"an actor cannot be restored: {error}")

    def _deliver(self, step: Step) -> None:
        message = step.message
        if message in self.in_flight:
            self.in_flight.remove(message)
        self.in_flight.extend([each for each in step.outputs if self._stays_here(each)])
        actor = self.actors.get(message.to)
        outputs: list[Message] = []
        try:
            if actor is not None:
                actor.handle(message, step.now_us, outputs)
            elif isinstance(message, Lease):
                outputs.append(unused(message))
        except Exception as error:
            self._diverge(f"the handler failed with {error!r}", message)
            return
        if self.divergence is not None:
            return
        if step.raised:
            self._diverge("the handler failed when recorded, and does not now", message)
            return
        for recorded, replayed in zip_longest(step.outputs, outputs):
            if recorded != replayed and recorded != _as_first_released(replayed):
                self._diverge("an output differs from the record", message, (recorded, replayed))
                return
        try:
            self._invariants.check_step(message, outputs)
        except Violation as violation:
            self._diverge(f"an invariant is broken: {violation}", message)
        except (KeyError, AssertionError) as error:
            self._diverge(f"a message names an actor that is not there: {error!r}", message)

    def _stays_here(self, message: Message) -> bool:
        to = message.to
        return to != RUNTIME and (self._whole or isinstance(to, int) or to in self.actors)

    def _diverge(
        self,
        problem: str,
        message: Message | None = None,
        differing: tuple[Message | None, Message | None] | None = None,
    ) -> None:
        if self.divergence is None:
            state = None if message is None else self.state_of(message.to)
            self.divergence = Divergence(
                self.steps, self.now_us, problem, message, differing, state
            )
