"""The hub keeps a cap for as long as any worker has a pool under it, or a permit is out."""

import pytest

from pgbaton.actors import messages as m
from pgbaton.actors.caps.remote.cap_client import Embassy
from pgbaton.actors.caps.remote.cap_server import Registrar
from pgbaton.actors.limits import CapLimits

CAP = "cap/database/made_up"
LIMITS = CapLimits(kind="database", name="made_up", size=1, reserve_size=1)
RELEASE = m.ConfigureCap(CAP, LIMITS, released=True)


class Fleet:
    def __init__(self):
        self.registrar = Registrar({}, -1, ["a", "b"])
        self.embassies = {name: Embassy(name, 0, list) for name in "ab"}
        for name, embassy in self.embassies.items():
            embassy.beat(0)
            self.send(name, m.ConfigureCap(CAP, LIMITS))

    def send(self, name, *messages):
        embassy = self.embassies[name]
        for message in messages:
            embassy.send(message)
        while embassy.letters:
            for message in self.registrar.receive(embassy.letters.pop(0), 0):
                self.registrar.actors[message.to].handle(message, 0, [])
        self.registrar.forget_released_caps()


@pytest.fixture
def fleet():
    return Fleet()


def test_it_ends_when_the_last_worker_lets_go(fleet):
    fleet.send("a", RELEASE)
    assert CAP in fleet.registrar.actors
    fleet.send("b", RELEASE)
    assert not (fleet.registrar.actors or fleet.registrar.limits or fleet.embassies["b"].caps)
    fleet.send("a", m.ConfigureCap(CAP, LIMITS))
    assert fleet.registrar.actors[CAP].limits == LIMITS


def test_it_waits_for_its_last_permit(fleet):
    fleet.send("a", m.PermitRequest(CAP, "pool/a:1/u@made_up", 1, 0, 0, 1, 1, 0, 0), RELEASE)
    fleet.send("b", RELEASE)
    (permit,) = fleet.registrar.actors[CAP].permits
    fleet.send("a", m.PermitDropped(CAP, permit))
    assert not fleet.registrar.actors


def test_a_restarted_worker_lets_go_of_what_it_no_longer_names(fleet):
    fleet.send("a", RELEASE)
    fleet.embassies["b"] = Embassy("b", 5, list)
    fleet.embassies["b"].beat(0)
    fleet.send("b")
    assert not fleet.registrar.actors
