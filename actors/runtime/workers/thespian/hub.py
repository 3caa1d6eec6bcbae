"""The actor that keeps the books of the caps, or passes envelopes to the node that does."""

import logging
import os
from typing import Any

from pgbaton.actors.limits import FOREVER
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.base.views import CapView
from pgbaton.actors.runtime.workers.thespian.base_actor import BaseActor
from pgbaton.actors.runtime.workers.thespian.cap_process import CapProcess, Epochs
from pgbaton.actors.runtime.workers.thespian.containment import actor_address
from pgbaton.actors.runtime.workers.thespian.control_messages import (
    CancelForward,
    ControlMessage,
    FromWorker,
    Gone,
    LeaderLock,
    Leading,
    Start,
    ToWorker,
    encode,
)

log = logging.getLogger("pgbaton.coordinator")

_ROUND_S = 0.2


class Hub(BaseActor):
    def begin(self, cue: Start) -> None:
        group = self._group = cue.config.group
        self._epochs = Epochs(group)
        self._routes: dict[str, Any] = {}  # Where each holder's envelopes last came from.
        self._own_holders = {group.worker_id(index).holder for index in range(group.workers)}
        self._other_hubs: dict[str, Any] = {}
        self._cap_process = CapProcess(group, self._set_timer)
        self._proof = LeaderLock(0, 0, 0)
        self._leader: Leading | None = None  # Another node, as last heard.
        self._absent: set[str] = set()
        self._met: set[str] = set()
        self._refused: set[str] = set()
        # From the desk's thread, which rings the bell.
        self._cancel_forwards: list[CancelForward] = []
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK)
        self._rpc_server = self._cap_process.rpc_server
        self.turn = self._rpc_server.turn
        self._rpc_server.answer("caps", None, lambda _: self._caps())
        if (cluster := group.cluster) is None:
            self._take_lock(LeaderLock(0, FOREVER, 0))
        else:
            for node in cluster.nodes.keys() - {group.node}:
                self._other_hubs[node] = actor_address(cluster.hub_of(node))
            self._rpc_server.answer("proof", LeaderLock, self._take_lock)
            self._rpc_server.answer("errand", CancelForward, self._pass_on)
            self.notifyOnSystemRegistrationChanges()
        self._round_planned = False
        self.wake(None)
        self._rpc_server.open()

    def watched(self) -> list[int]:
        return [self._wakeup]

    def read(self) -> None:
        if self._cancel_forwards:
            os.eventfd_read(self._wakeup)
        errands, self._cancel_forwards = self._cancel_forwards, []
        for forwarded in errands:
            if hub := self._other_hubs.get(forwarded.destination):
                self.send(hub, encode(forwarded))

    def meet(self, node: str) -> None:
        if node not in self._met:
            self._met.add(node)
            log.info("Node %s joined the convention", node)

    def hear(self, note: ControlMessage, sender: Any) -> None:
        if isinstance(note, FromWorker | Gone):
            self._routes[note.holder] = sender
            if cap_process := self._proven_cap_process():
                cap_process.take(note)
                self._post(cap_process)
                self._plan_round()
            elif self._leader and note.holder in self._own_holders:
                self.send(self._other_hubs[self._leader.node], encode(note))
        elif isinstance(note, ToWorker) and note.holder in self._routes:
            self.send(self._routes[note.holder], encode(note))
        elif isinstance(note, Leading):
            self._follow(note)
        elif isinstance(note, CancelForward):
            self._rpc_server.tell_main("errand", note)

    def wake(self, payload: Any) -> None:
        if payload is None:
            self._round_planned = False
            if cap_process := self._proven_cap_process():
                cap_process.expire()
                self._announce(cap_process)
        else:
            self._cap_process.tick(payload)
        self._post(self._cap_process)
        self._plan_round()

    def _plan_round(self) -> None:
        """On one host there are no leases, so settled books need no watching."""
        settled = self._cap_process.cap_server.is_settled()
        if not self._round_planned and (self._group.cluster or not settled):
            self._round_planned = True
            self.wakeupAfter(_ROUND_S)

    def _proven_cap_process(self) -> CapProcess | None:
        return self._cap_process if now_us() < self._proof.until_us else None

    def _post(self, cap_process: CapProcess) -> None:
        """Without proof of the lock, nothing is granted and no lease is renewed."""
        for reply in cap_process.replies():
            if self._proven_cap_process():
                self.send(self._routes[reply.holder], encode(reply))

    def _set_timer(self, at_us: int, actor: str) -> None:
        self.wakeupAfter(max(0, at_us - now_us()) / 1e6 + 0.001, actor)

    def _caps(self) -> list[CapView]:
        if cap_process := self._proven_cap_process():
            return cap_process.caps()
        return self._leader.caps if self._leader else []

    def _take_lock(self, proof: LeaderLock) -> None:
        if not self._cap_process.cap_server.epoch or proof.term != self._proof.term:
            epoch = self._epochs.begin(proof.server_time_s)
            self._cap_process.begin_epoch(epoch)
            self._leader = None
            if self._group.cluster:
                log.info("This node leads the cluster, in epoch %d", epoch)
        self._proof = proof

    def _announce(self, cap_process: CapProcess) -> None:
        if (cluster := self._group.cluster) is None:
            return
        for holder in sorted(cap_process.cap_server.absent - self._absent):
            log.warning("The lease of %s has run out; it keeps only its static share", holder)
        self._absent = set(cap_process.cap_server.absent)
        caps = [cap for cap in cap_process.caps() if cap.kind not in ("pool", "gate")]
        leading = encode(
            Leading(self._group.node, cap_process.cap_server.epoch, cluster.rules, caps)
        )
        for hub in self._other_hubs.values():
            self.send(hub, leading)

    def _follow(self, leading: Leading) -> None:
        node, cluster = leading.node, self._group.cluster
        self._epochs.observe(leading.epoch)
        if cluster is None or node not in self._other_hubs or leading.rules != cluster.rules:
            if node not in self._refused:
                log.error(
                    "Not following node %s: it is not in cluster.nodes, or its lease, "
                    "static_share, workers or connect_timeout differ from this node's",
                    node,
                )
            self._refused.add(node)
            return
        if self._leader is None or self._leader.epoch != leading.epoch:
            log.info("Node %s leads the cluster, in epoch %d", node, leading.epoch)
        self._leader = leading

    def _pass_on(self, forwarded: CancelForward) -> None:
        self._cancel_forwards.append(forwarded)
        os.eventfd_write(self._wakeup, 1)
