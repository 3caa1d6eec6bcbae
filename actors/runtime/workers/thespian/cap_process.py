"""Runs one epoch's registrar, coordinators and arbiters."""

from collections import defaultdict, deque
from collections.abc import Callable
from pathlib import Path

from pgbaton.actors import messages as m
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.caps.remote.cap_server import Registrar
from pgbaton.actors.caps.remote.expiry import without_shares
from pgbaton.actors.limits import FOREVER
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.stats.local_stats import cap_view
from pgbaton.actors.runtime.stats.views import CapView
from pgbaton.actors.runtime.workers.group_config import Charter
from pgbaton.actors.runtime.workers.hub_rpc_server import Desk
from pgbaton.actors.runtime.workers.thespian.control_messages import Gone, Mail, Reply


class Epochs:
    """The highest epoch that this host knows of, kept where the next hub finds it."""

    def __init__(self, charter: Charter) -> None:
        self._path = Path(charter.folder, "epoch")
        self._highest = int(self._path.read_text()) if self._path.exists() else 0

    def note(self, epoch: int) -> None:
        if epoch > self._highest:
            self._highest = epoch
            draft = self._path.with_suffix(".new")
            draft.write_text(str(epoch))
            draft.replace(self._path)

    def begin(self, at_least: int = 0) -> int:
        self.note(max(self._highest + 1, at_least))
        return self._highest


class Ledger:
    def __init__(
        self, charter: Charter, epoch: int, desk: Desk, set_timer: Callable[[int, str], None]
    ) -> None:
        self._cluster = charter.cluster
        self._desk = desk
        self._set_timer = set_timer
        holders = [seat.holder for seat in charter.seats()]
        self.registrar = Registrar({}, epoch, holders, charter.lease_terms(), now_us())

    def take(self, note: Mail | Gone) -> None:
        registrar = self.registrar
        if isinstance(note, Mail):
            for frame in note.frames:
                for letter in envelopes.decode(frame):
                    self._deliver(registrar.receive(letter, now_us()))
        elif registrar.last_sessions.get(note.holder, 0) < note.session:
            self._deliver(registrar.holder_gone(note.holder))
        registrar.forget_released_caps()
        self._desk.look_at(registrar.actors)

    def expire(self) -> None:
        self._deliver(self.registrar.expire(now_us()))

    def tick(self, actor: str) -> None:
        self._deliver([m.Tick(actor)])

    def replies(self) -> list[Reply]:
        by_holder = defaultdict(list)
        for letter in self.registrar.letters:
            by_holder[letter.holder].append(letter)
        self.registrar.letters.clear()
        return [Reply(holder, envelopes.encode(batch)) for holder, batch in by_holder.items()]

    def caps(self) -> list[CapView]:
        books = (each for each in self.registrar.actors.values() if isinstance(each, Coordinator))
        return [cap_view(each) for each in books if each.limits.size < FOREVER]

    def _deliver(self, messages: list[m.Message]) -> None:
        queue, now = deque(messages), now_us()
        self._desk.look_at(self.registrar.actors)
        while queue:
            message = self._less_locks(queue.popleft())
            if isinstance(message, m.SetTimer):
                self._set_timer(message.at_us, str(message.actor))
            elif (actor := self.registrar.actors.get(message.to)) is not None:
                said: list[m.Message] = []
                actor._recorded = None  # The next snapshot must capture it again.
                actor.handle(message, now, said)
                self._desk.delivered(now, message, said)
                queue += said
            elif str(message.to).startswith("pool/"):
                self.registrar.send(message)

    def _less_locks(self, message: m.Message) -> m.Message:
        """Each node's lock connection counts against the caps that it is under."""
        cluster = self._cluster
        if cluster is None or message.to not in cluster.lock_caps:
            return message
        if isinstance(message, m.ConfigureCap) and message.limits.size < FOREVER:
            return m.ConfigureCap(message.to, without_shares(message.limits, len(cluster.nodes)))
        return message
