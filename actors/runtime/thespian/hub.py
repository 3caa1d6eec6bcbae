"""The actor that hosts the registrar, the coordinators and the arbiters."""

from collections import defaultdict, deque
from pathlib import Path
from typing import Any

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.fleet.charter import Charter
from pgbaton.actors.runtime.fleet.desk import Desk
from pgbaton.actors.runtime.io.syscalls import now_us
from pgbaton.actors.runtime.thespian.player import Player
from pgbaton.actors.runtime.thespian.script import Cue, Gone, Mail, Note, encode
from pgbaton.actors.sharing import letters
from pgbaton.actors.sharing.registrar import Registrar

_ROUND_S = 0.1


def _next_epoch(charter: Charter) -> int:
    """Counted in a file's length, which a kill cannot leave half written."""
    with Path(charter.folder, "epoch").open("ab") as tally:
        tally.write(b".")
        return tally.tell()


class Hub(Player):
    def begin(self, cue: Cue) -> None:
        charter = cue.script.charter
        self._desk = Desk(Path(charter.folder))
        self.turn = self._desk.turn
        holders = [charter.seat(index).holder for index in range(charter.workers)]
        self._registrar = Registrar({}, _next_epoch(charter), holders, None, now_us())
        self._routes: dict[str, Any] = {}  # Where each holder's letters last came from.
        self.wake(None)

    def hear(self, note: Note, sender: Any) -> None:
        registrar = self._registrar
        if isinstance(note, Mail):
            self._routes[note.holder] = sender
            for letter in letters.decode(note.letters):
                self._deliver(registrar.receive(letter, now_us()))
        elif isinstance(note, Gone) and registrar.last_sessions.get(note.holder, 0) < note.session:
            self._deliver(registrar.holder_gone(note.holder))
        self._post()

    def wake(self, payload: Any) -> None:
        if payload is None:
            self.wakeupAfter(_ROUND_S)
            self._deliver(self._registrar.expire(now_us()))
        else:
            self._deliver([m.Tick(payload)])
        self._post()

    def _deliver(self, messages: list[m.Message]) -> None:
        queue, now = deque(messages), now_us()
        self._desk.look_at(self._registrar.actors)
        while queue:
            message = queue.popleft()
            if isinstance(message, m.SetTimer):
                self.wakeupAfter(max(0, message.at_us - now) / 1e6 + 0.001, message.actor)
            elif (actor := self._registrar.actors.get(message.to)) is not None:
                said: list[m.Message] = []
                actor.handle(message, now, said)
                self._desk.delivered(now, message, said)
                queue += said
            elif str(message.to).startswith("pool/"):
                self._registrar.send(message)

    def _post(self) -> None:
        by_holder = defaultdict(list)
        for letter in self._registrar.letters:
            by_holder[letter.holder].append(letter)
        self._registrar.letters.clear()
        for holder, batch in by_holder.items():
            self.send(self._routes[holder], encode(Mail(holder, letters.encode(batch))))
