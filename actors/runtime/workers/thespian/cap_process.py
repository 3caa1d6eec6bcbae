"""Runs one epoch's cap server, coordinators and arbiters."""

from collections import defaultdict, deque
from collections.abc import Callable
from pathlib import Path

from pgbaton.actors import messages as m
from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.caps.remote.cap_server import CapServer
from pgbaton.actors.caps.remote.expiry import without_shares
from pgbaton.actors.limits import FOREVER
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.views import CapView
from pgbaton.actors.runtime.stats.local_stats import cap_view
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig
from pgbaton.actors.runtime.workers.hub_rpc_server import HubRpcServer
from pgbaton.actors.runtime.workers.thespian.control_messages import FromWorker, Gone, ToWorker


class Epochs:
    """The highest epoch that this host knows of, kept where the next hub finds it."""

    def __init__(self, group: WorkerGroupConfig) -> None:
        self._path = Path(group.folder, "epoch")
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


class CapProcess:
    def __init__(
        self,
        group: WorkerGroupConfig,
        epoch: int,
        rpc_server: HubRpcServer,
        set_timer: Callable[[int, str], None],
    ) -> None:
        self._cluster = group.cluster
        self._rpc_server = rpc_server
        self._set_timer = set_timer
        holders = [worker_id.holder for worker_id in group.worker_ids()]
        self.cap_server = CapServer({}, epoch, holders, group.permit_expiry(), now_us())

    def take(self, note: FromWorker | Gone) -> None:
        cap_server = self.cap_server
        if isinstance(note, FromWorker):
            for frame in note.frames:
                for envelope in envelopes.decode(frame):
                    self._deliver(cap_server.receive(envelope, now_us()))
        elif cap_server.last_sessions.get(note.holder, 0) < note.session:
            self._deliver(cap_server.holder_gone(note.holder))
        cap_server.forget_released_caps()
        self._rpc_server.look_at(cap_server.actors)

    def expire(self) -> None:
        self._deliver(self.cap_server.expire(now_us()))

    def tick(self, actor: str) -> None:
        self._deliver([m.Tick(actor)])

    def replies(self) -> list[ToWorker]:
        by_holder = defaultdict(list)
        for envelope in self.cap_server.envelopes:
            by_holder[envelope.holder].append(envelope)
        self.cap_server.envelopes.clear()
        return [ToWorker(holder, envelopes.encode(batch)) for holder, batch in by_holder.items()]

    def caps(self) -> list[CapView]:
        books = (each for each in self.cap_server.actors.values() if isinstance(each, Coordinator))
        return [cap_view(each) for each in books if each.limits.size < FOREVER]

    def _deliver(self, messages: list[m.Message]) -> None:
        queue, now = deque(messages), now_us()
        self._rpc_server.look_at(self.cap_server.actors)
        while queue:
            message = self._less_locks(queue.popleft())
            if isinstance(message, m.SetTimer):
                self._set_timer(message.at_us, str(message.actor))
            elif (actor := self.cap_server.actors.get(message.to)) is not None:
                said: list[m.Message] = []
                actor._recorded = None  # The next snapshot must capture it again.
                actor.handle(message, now, said)
                self._rpc_server.delivered(now, message, said)
                queue += said
            elif str(message.to).startswith("pool/"):
                self.cap_server.send(message)

    def _less_locks(self, message: m.Message) -> m.Message:
        """Each node's lock connection counts against the caps that it is under."""
        cluster = self._cluster
        if cluster is None or message.to not in cluster.lock_caps:
            return message
        if isinstance(message, m.ConfigureCap) and message.limits.size < FOREVER:
            return m.ConfigureCap(message.to, without_shares(message.limits, len(cluster.nodes)))
        return message
