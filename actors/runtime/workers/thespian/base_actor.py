"""What our Thespian actors have in common."""

import logging
import os
import secrets
import time
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

from thespian.actors import (
    Actor,
    ActorExitRequest,
    ActorSystemConventionUpdate,
    ThespianWatch,
    WakeupMessage,
    WatchMessage,
)

from pgbaton.actors.runtime.workers.thespian.control_messages import ControlMessage, Start, decode
from pgbaton.actors.runtime.workers.thespian.sequence import Sequence

log = logging.getLogger("pgbaton.daemon")


class BaseActor(Actor, ABC):  # type: ignore[misc]
    started = False
    turn: AbstractContextManager[object] = nullcontext()  # A lock, if another thread looks on.

    def receiveMessage(self, message: object, sender: Any) -> Any:
        try:
            with self.turn:
                for each in self._in_order(message):
                    self._dispatch(each, sender)
        except Exception:
            # Thespian would deliver the message again, to state that is half changed.
            log.exception("internal error in the %s", type(self).__name__.lower())
            os._exit(1)
        return ThespianWatch(self.watched() if self.started else [])

    @cached_property
    def _sent(self) -> dict[str, tuple[int, int]]:
        """For each recipient, the name of the sequence and its last number."""
        return {}

    @cached_property
    def _sequences(self) -> dict[int, Sequence]:
        return {}

    def send(self, recipient: Any, message: object) -> None:
        if isinstance(message, bytes):
            name, number = self._sent.get(str(recipient)) or (secrets.randbits(63), 0)
            self._sent[str(recipient)] = name, number + 1
            message = (name, number + 1, message)
        super().send(recipient, message)

    def _in_order(self, message: object) -> list[object]:
        match message:
            case (int(name), int(number), bytes(data)):
                sequence = self._sequences.setdefault(name, Sequence(number))
                return list(sequence.arrived(number, data, time.monotonic()))
        return [message]

    def _dispatch(self, message: object, sender: Any) -> None:
        control = decode(message) if isinstance(message, bytes) else None
        if isinstance(message, ActorExitRequest):
            os._exit(0)
        if isinstance(control, Start):
            self.on_start(control)
            self.started = True
            self.send(sender, (os.getpid(), os.getppid()))
        elif not self.started:
            return
        elif control is not None:
            self.on_message(control, sender)
        elif isinstance(message, WatchMessage):
            self.on_readable()
        elif isinstance(message, WakeupMessage):
            self.on_wakeup(message.payload)
        elif isinstance(message, ActorSystemConventionUpdate) and message.remoteAdded:
            self.on_node_joined(message.remoteCapabilities["node"])

    @abstractmethod
    def on_start(self, start: Start) -> None:
        """Called before any other hook."""

    @abstractmethod
    def on_message(self, message: ControlMessage, sender: Any) -> None:
        """A message has come, in the order its sender wrote."""

    @abstractmethod
    def on_wakeup(self, payload: Any) -> None:
        """A wake-up that this actor asked for is due."""

    def on_node_joined(self, node: str) -> None:
        """Thespian says this again each time the node renews its place in the convention."""

    def watched(self) -> list[int]:
        return []

    def on_readable(self) -> None:
        """One of the `watched` descriptors may be ready."""
