"""The actor that keeps the books of the caps, or passes letters to the node that does."""

import logging
import os
from pathlib import Path
from typing import Any

from pgbaton.actors.limits import FOREVER
from pgbaton.actors.runtime.base.syscalls import now_us
from pgbaton.actors.runtime.stats.views import CapView
from pgbaton.actors.runtime.workers.hub_rpc_server import Desk
from pgbaton.actors.runtime.workers.thespian.base_actor import Player
from pgbaton.actors.runtime.workers.thespian.cap_process import Epochs, Ledger
from pgbaton.actors.runtime.workers.thespian.containment import actor_address
from pgbaton.actors.runtime.workers.thespian.control_messages import (
    Cue,
    Errand,
    Gone,
    Leading,
    Mail,
    Note,
    Proof,
    Reply,
    encode,
)

log = logging.getLogger("pgbaton.coordinator")

_ROUND_S = 0.2


class Hub(Player):
    def begin(self, cue: Cue) -> None:
        charter = self._charter = cue.script.charter
        self._epochs = Epochs(charter)
        self._routes: dict[str, Any] = {}  # Where each holder's letters last came from.
        self._own_holders = {charter.seat(index).holder for index in range(charter.workers)}
        self._other_hubs: dict[str, Any] = {}
        self._ledger: Ledger | None = None
        self._proof = Proof(0, 0, 0)
        self._leader: Leading | None = None  # Another node, as last heard.
        self._absent: set[str] = set()
        self._met: set[str] = set()
        self._refused: set[str] = set()
        self._errands: list[Errand] = []  # From the desk's thread, which rings the bell.
        self._bell = os.eventfd(0, os.EFD_NONBLOCK)
        self._desk = Desk(Path(charter.folder))
        self.turn = self._desk.turn
        self._desk.answer("caps", None, lambda _: self._caps())
        if (cluster := charter.cluster) is None:
            self._take_proof(Proof(0, FOREVER, 0))
        else:
            for node in cluster.nodes.keys() - {charter.node}:
                self._other_hubs[node] = actor_address(cluster.hub_of(node))
            self._desk.answer("proof", Proof, self._take_proof)
            self._desk.answer("errand", Errand, self._pass_on)
            self.notifyOnSystemRegistrationChanges()
        self._round_planned = False
        self.wake(None)
        self._desk.open()

    def watched(self) -> list[int]:
        return [self._bell]

    def read(self) -> None:
        if self._errands:
            os.eventfd_read(self._bell)
        errands, self._errands = self._errands, []
        for errand in errands:
            if hub := self._other_hubs.get(errand.destination):
                self.send(hub, encode(errand))

    def meet(self, node: str) -> None:
        if node not in self._met:
            self._met.add(node)
            log.info("Node %s joined the convention", node)

    def hear(self, note: Note, sender: Any) -> None:
        if isinstance(note, Mail | Gone):
            self._routes[note.holder] = sender
            if ledger := self._proven_ledger():
                ledger.take(note)
                self._post(ledger)
                self._plan_round()
            elif self._leader and note.holder in self._own_holders:
                self.send(self._other_hubs[self._leader.node], encode(note))
        elif isinstance(note, Reply) and note.holder in self._routes:
            self.send(self._routes[note.holder], encode(note))
        elif isinstance(note, Leading):
            self._follow(note)
        elif isinstance(note, Errand):
            self._desk.tell_main("errand", note)

    def wake(self, payload: Any) -> None:
        if payload is None:
            self._round_planned = False
            if ledger := self._proven_ledger():
                ledger.expire()
                self._announce(ledger)
        elif self._ledger:
            self._ledger.tick(payload)
        if self._ledger:
            self._post(self._ledger)
        self._plan_round()

    def _plan_round(self) -> None:
        """On one host there are no leases, so settled books need no watching."""
        settled = self._ledger is not None and self._ledger.registrar.is_settled()
        if not self._round_planned and (self._charter.cluster or not settled):
            self._round_planned = True
            self.wakeupAfter(_ROUND_S)

    def _proven_ledger(self) -> Ledger | None:
        return self._ledger if now_us() < self._proof.until_us else None

    def _post(self, ledger: Ledger) -> None:
        """Without proof of the lock, nothing is granted and no lease is renewed."""
        for reply in ledger.replies():
            if self._proven_ledger():
                self.send(self._routes[reply.holder], encode(reply))

    def _set_timer(self, at_us: int, actor: str) -> None:
        self.wakeupAfter(max(0, at_us - now_us()) / 1e6 + 0.001, actor)

    def _caps(self) -> list[CapView]:
        if ledger := self._proven_ledger():
            return ledger.caps()
        return self._leader.caps if self._leader else []

    def _take_proof(self, proof: Proof) -> None:
        if self._ledger is None or proof.term != self._proof.term:
            epoch = self._epochs.begin(proof.server_time_s)
            self._ledger = Ledger(self._charter, epoch, self._desk, self._set_timer)
            self._leader = None
            if self._charter.cluster:
                log.info("This node leads the cluster, in epoch %d", epoch)
        self._proof = proof

    def _announce(self, ledger: Ledger) -> None:
        if (cluster := self._charter.cluster) is None:
            return
        for holder in sorted(ledger.registrar.absent - self._absent):
            log.warning("The lease of %s has run out; it keeps only its static share", holder)
        self._absent = set(ledger.registrar.absent)
        caps = [cap for cap in ledger.caps() if cap.kind not in ("pool", "gate")]
        leading = encode(Leading(self._charter.node, ledger.registrar.epoch, cluster.rules, caps))
        for hub in self._other_hubs.values():
            self.send(hub, leading)

    def _follow(self, leading: Leading) -> None:
        node, cluster = leading.node, self._charter.cluster
        self._epochs.note(leading.epoch)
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

    def _pass_on(self, errand: Errand) -> None:
        self._errands.append(errand)
        os.eventfd_write(self._bell, 1)
