"""A hub in a cluster, on virtual time and without Thespian's transport."""

from unittest.mock import MagicMock

import pytest
from msgspec.structs import replace

from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.runtime.workers.cluster_plan import ClusterPlan, Rules
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig
from pgbaton.actors.runtime.workers.thespian import cap_process
from pgbaton.actors.runtime.workers.thespian import hub as hub_module
from pgbaton.actors.runtime.workers.thespian.control_messages import (
    ActorConfig,
    FromWorker,
    LeaderLock,
    Leading,
    Start,
    ToWorker,
    decode,
)

RULES = Rules(valid_us=2000, margin_us=1000, static_share=1, workers=1)
HOLDER = "a.worker-0"
HEARTBEAT = FromWorker(HOLDER, [envelopes.encode([envelopes.Heartbeat(HOLDER, 1, 0, 0)])])


class Probe(hub_module.Hub):
    def __init__(self, folder):
        self.sent = []
        self.wakeupAfter = self.notifyOnSystemRegistrationChanges = MagicMock()
        plan = ClusterPlan({"a": ("127.0.0.1", 1), "b": ("127.0.0.1", 3)}, RULES, ())
        group = WorkerGroupConfig(folder=str(folder), main_pid=0, workers=1, node="a", cluster=plan)
        self.on_start(
            Start(ActorConfig(group=group, host="127.0.0.1", admin_port=1, hub_port=2), 0)
        )

    def send(self, address, message):
        self.sent.append(decode(message))

    def answer_to(self, message):
        self.sent.clear()
        self.on_message(message, "supervisor")
        return self.sent

    def epoch(self):
        (reply,) = self.answer_to(HEARTBEAT)
        return envelopes.decode(reply.envelopes)[0].epoch


@pytest.fixture
def clock(monkeypatch):
    clock = MagicMock(return_value=1)
    monkeypatch.setattr(hub_module, "now_us", clock)
    monkeypatch.setattr(cap_process, "HubRpcServer", MagicMock())
    monkeypatch.setattr(hub_module, "actor_address", str)
    return clock


def test_a_leader_answers_only_while_its_lock_is_proven(clock, tmp_path):
    hub = Probe(tmp_path)
    assert hub.answer_to(HEARTBEAT) == []
    hub._take_lock(LeaderLock(term=1, until_us=100, server_time_s=0))
    assert [type(each) for each in hub.answer_to(HEARTBEAT)] == [ToWorker]
    clock.return_value = 100
    assert hub.answer_to(HEARTBEAT) == []
    hub.on_wakeup(None)
    assert hub.sent == []


def test_epochs_rise_with_each_term_and_each_hub_even_if_the_clock_does_not(clock, tmp_path):
    hub, lock = Probe(tmp_path), LeaderLock(term=1, until_us=100, server_time_s=50)
    hub._take_lock(lock)
    hub._take_lock(lock)
    assert hub.epoch() == 50
    hub.answer_to(Leading("b", 70, RULES, []))
    hub._take_lock(replace(lock, term=2))
    assert hub.epoch() == 71
    successor = Probe(tmp_path)
    successor._take_lock(replace(lock, term=2))
    assert successor.epoch() == 72


def test_a_leader_with_other_rules_is_not_followed(clock, tmp_path):
    hub = Probe(tmp_path)
    hub.answer_to(Leading("b", 1, replace(RULES, valid_us=1000), []))
    assert hub.answer_to(HEARTBEAT) == []
    hub.answer_to(Leading("b", 1, RULES, []))
    assert hub.answer_to(HEARTBEAT) == [HEARTBEAT]
