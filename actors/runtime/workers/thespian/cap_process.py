"""Runs the hub's cap server, coordinators and arbiters."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from pgbaton.actors import messages as m
from pgbaton.actors.actor import Actor
from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.caps.remote.cap_server import CapServer
from pgbaton.actors.caps.remote.expiry import without_shares
from pgbaton.actors.caps.view import coordinators_among
from pgbaton.actors.limits import FOREVER
from pgbaton.actors.runtime.base.mailbox import ActorSystem, unsupervised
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

    def observe(self, epoch: int) -> None:
        if epoch > self._highest:
            self._highest = epoch
            draft = self._path.with_suffix(".new")
            draft.write_text(str(epoch))
            draft.replace(self._path)

    def begin(self, at_least: int = 0) -> int:
        self.observe(max(self._highest + 1, at_least))
        return self._highest


class _TimerEffects(Actor):
    def __init__(self, set_timer: Callable[[int, str], None]) -> None:
        self._set_timer = set_timer

    def handle(self, message: m.Message, now_us: int, out: m.Outbox) -> None:
        if isinstance(message, m.SetTimer):
            self._set_timer(message.at_us, str(message.actor))


class CapProcess:
    """An actor's failure ends the hub, and its successor learns everything from the workers."""

    def __init__(self, group: WorkerGroupConfig, set_timer: Callable[[int, str], None]) -> None:
        self._group = group
        self._system = ActorSystem(_TimerEffects(set_timer), unsupervised, self._to_worker)
        self.rpc_server = HubRpcServer(Path(group.folder), self._system)
        self.cap_server = CapServer({}, 0, ())  # Until the first epoch.

    def begin_epoch(self, epoch: int) -> None:
        group = self._group
        self.cap_server.actors.clear()
        self._update_actors()
        holders = [worker_id.holder for worker_id in group.worker_ids()]
        self.cap_server = CapServer({}, epoch, holders, group.permit_expiry(), now_us())

    def take(self, message: FromWorker | Gone) -> None:
        cap_server = self.cap_server
        if isinstance(message, FromWorker):
            for frame in message.frames:
                for envelope in envelopes.decode(frame):
                    self._deliver(cap_server.receive(envelope, now_us()))
        elif cap_server.last_sessions.get(message.holder, 0) < message.session:
            self._deliver(cap_server.holder_gone(message.holder))
        cap_server.forget_released_caps()
        self._update_actors()

    def expire(self) -> None:
        self._deliver(self.cap_server.expire(now_us()))

    def tick(self, actor: str) -> None:
        self._deliver([m.Tick(actor)])

    def replies(self) -> list[ToWorker]:
        by_holder = defaultdict(list)
        for envelope in self.cap_server.envelopes:
            by_holder[envelope.holder].append(envelope)
        self.cap_server.envelopes.clear()
        return [
            ToWorker(holder, envelopes.encode(outgoing)) for holder, outgoing in by_holder.items()
        ]

    def caps(self) -> list[CapView]:
        coordinators = coordinators_among(self.cap_server.actors.values())
        return [cap_view(each) for each in coordinators if each.limits.size < FOREVER]

    def _deliver(self, messages: list[m.Message]) -> None:
        self._update_actors()
        self._system.tell_all([self._less_locks(each) for each in messages])

    def _to_worker(self, message: m.Message) -> None:
        if str(message.to).startswith("pool/"):
            self.cap_server.send(message)

    def _update_actors(self) -> None:
        """The cap server makes and ends them, and a trace must have each as it began."""
        running, wanted = self._system.actors, self.cap_server.actors
        if len(running) == len(wanted) + 1:  # The one more takes the effects.
            return
        for address in [each for each in running if each not in wanted and each != m.RUNTIME]:
            del running[address]
            self.rpc_server.recorder.despawned(address)
        for address in [each for each in wanted if each not in running]:
            running[address] = wanted[address]
            self.rpc_server.recorder.spawned(address)

    def _less_locks(self, message: m.Message) -> m.Message:
        """Each node's lock connection counts against the caps that it is under."""
        cluster = self._group.cluster
        if cluster is None or message.to not in cluster.lock_caps:
            return message
        if isinstance(message, m.ConfigureCap) and message.limits.size < FOREVER:
            return m.ConfigureCap(message.to, without_shares(message.limits, len(cluster.nodes)))
        return message
