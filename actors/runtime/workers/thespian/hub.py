"""The actor that runs the coordinators of the caps, or passes envelopes to the node that does."""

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

_EXPIRY_CHECK_S = 0.2


class Hub(BaseActor):
    def on_start(self, start: Start) -> None:
        group = self._group = start.config.group
        self._epochs = Epochs(group)
        self._routes: dict[str, Any] = {}  # Where each holder's envelopes last came from.
        self._own_holders = {group.worker_id(index).holder for index in range(group.workers)}
        self._other_hubs: dict[str, Any] = {}
        self._cap_process = CapProcess(group, self._set_timer)
        self._lock = LeaderLock(0, 0, 0)
        self._leader: Leading | None = None  # Another node, as last heard.
        self._absent: set[str] = set()
        self._met: set[str] = set()
        self._refused: set[str] = set()
        # From the RPC server's thread, which then signals `_wakeup`.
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
            self._rpc_server.answer("leader_lock", LeaderLock, self._take_lock)
            self._rpc_server.answer("forward_cancel", CancelForward, self._pass_on)
            self.notifyOnSystemRegistrationChanges()
        self._check_planned = False
        self.on_wakeup(None)
        self._rpc_server.open()

    def watched(self) -> list[int]:
        return [self._wakeup]

    def on_readable(self) -> None:
        if self._cancel_forwards:
            os.eventfd_read(self._wakeup)
        waiting, self._cancel_forwards = self._cancel_forwards, []
        for forwarded in waiting:
            if hub := self._other_hubs.get(forwarded.destination):
                self.send(hub, encode(forwarded))

    def on_node_joined(self, node: str) -> None:
        if node not in self._met:
            self._met.add(node)
            log.info("Node %s joined the convention", node)

    def on_message(self, message: ControlMessage, sender: Any) -> None:
        if isinstance(message, FromWorker | Gone):
            self._routes[message.holder] = sender
            if cap_process := self._leading_cap_process():
                cap_process.take(message)
                self._send_replies(cap_process)
                self._plan_expiry_check()
            elif self._leader and message.holder in self._own_holders:
                self.send(self._other_hubs[self._leader.node], encode(message))
        elif isinstance(message, ToWorker) and message.holder in self._routes:
            self.send(self._routes[message.holder], encode(message))
        elif isinstance(message, Leading):
            self._follow(message)
        elif isinstance(message, CancelForward):
            self._rpc_server.tell_main("forward_cancel", message)

    def on_wakeup(self, payload: Any) -> None:
        if payload is None:
            self._check_planned = False
            if cap_process := self._leading_cap_process():
                cap_process.expire()
                self._announce(cap_process)
        else:
            self._cap_process.tick(payload)
        self._send_replies(self._cap_process)
        self._plan_expiry_check()

    def _plan_expiry_check(self) -> None:
        """On one host permits do not expire, so a settled cap server needs no timer."""
        settled = self._cap_process.cap_server.is_settled()
        if not self._check_planned and (self._group.cluster or not settled):
            self._check_planned = True
            self.wakeupAfter(_EXPIRY_CHECK_S)

    def _leading_cap_process(self) -> CapProcess | None:
        return self._cap_process if now_us() < self._lock.until_us else None

    def _send_replies(self, cap_process: CapProcess) -> None:
        """Unless the lock is known to be held, nothing is granted and no permit is renewed."""
        for reply in cap_process.replies():
            if self._leading_cap_process():
                self.send(self._routes[reply.holder], encode(reply))

    def _set_timer(self, at_us: int, actor: str) -> None:
        self.wakeupAfter(max(0, at_us - now_us()) / 1e6 + 0.001, actor)

    def _caps(self) -> list[CapView]:
        if cap_process := self._leading_cap_process():
            return cap_process.caps()
        return self._leader.caps if self._leader else []

    def _take_lock(self, lock: LeaderLock) -> None:
        if not self._cap_process.cap_server.epoch or lock.term != self._lock.term:
            epoch = self._epochs.begin(lock.server_time_s)
            self._cap_process.begin_epoch(epoch)
            self._leader = None
            if self._group.cluster:
                log.info("This node leads the cluster, in epoch %d", epoch)
        self._lock = lock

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
