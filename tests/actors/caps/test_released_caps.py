"""The hub keeps a cap for as long as any worker has a pool under it, or a permit is out."""

import pytest

from pgbaton.actors import messages as m
from pgbaton.actors.caps.remote.cap_client import CapClient
from pgbaton.actors.caps.remote.cap_server import CapServer
from pgbaton.actors.limits import CapLimits

CAP = "cap/database/made_up"
LIMITS = CapLimits(kind="database", name="made_up", size=1, reserve_size=1)
RELEASE = m.ConfigureCap(CAP, LIMITS, released=True)


class SimulatedCluster:
    def __init__(self):
        self.cap_server = CapServer({}, -1, ["a", "b"])
        self.embassies = {name: CapClient(name, 0, list) for name in "ab"}
        for name, cap_client in self.embassies.items():
            cap_client.heartbeat(0)
            self.send(name, m.ConfigureCap(CAP, LIMITS))

    def send(self, name, *messages):
        cap_client = self.embassies[name]
        for message in messages:
            cap_client.send(message)
        while cap_client.envelopes:
            for message in self.cap_server.receive(cap_client.envelopes.pop(0), 0):
                self.cap_server.actors[message.to].handle(message, 0, [])
        self.cap_server.forget_released_caps()


@pytest.fixture
def cluster():
    return SimulatedCluster()


def test_it_ends_when_the_last_worker_lets_go(cluster):
    cluster.send("a", RELEASE)
    assert CAP in cluster.cap_server.actors
    cluster.send("b", RELEASE)
    assert not (
        cluster.cap_server.actors or cluster.cap_server.limits or cluster.embassies["b"].caps
    )
    cluster.send("a", m.ConfigureCap(CAP, LIMITS))
    assert cluster.cap_server.actors[CAP].limits == LIMITS


def test_it_waits_for_its_last_permit(cluster):
    cluster.send("a", m.PermitRequest(CAP, "pool/a:1/u@made_up", 1, 0, 0, 1, 1, 0, 0), RELEASE)
    cluster.send("b", RELEASE)
    (permit,) = cluster.cap_server.actors[CAP].permits
    cluster.send("a", m.PermitDropped(CAP, permit))
    assert not cluster.cap_server.actors


def test_a_restarted_worker_lets_go_of_what_it_no_longer_names(cluster):
    cluster.send("a", RELEASE)
    cluster.embassies["b"] = CapClient("b", 5, list)
    cluster.embassies["b"].heartbeat(0)
    cluster.send("b")
    assert not cluster.cap_server.actors
