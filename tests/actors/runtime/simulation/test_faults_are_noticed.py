"""Faults put into the pool on purpose. A subclass wraps the handler, compiled or not."""

import pytest
from msgspec.structs import replace

from pgbaton.actors import messages as m
from pgbaton.actors.invariants import Invariants, Violation
from pgbaton.actors.pool.actor import Pool
from pgbaton.actors.runtime.process import registry
from pgbaton.actors.runtime.simulation.servers import SimulatedServers
from tests.support.simulation.chaos import run_seed


class LeaksPermit(Pool):
    def handle(self, message, now_us, out):
        Pool.handle(self, message, now_us, out)
        if isinstance(message, m.OpenFailed):
            out[:] = [each for each in out if not isinstance(each, m.PermitDropped)]


class ServesNewestFirst(Pool):
    def handle(self, message, now_us, out):
        jumps = isinstance(message, m.Checkin) and not self.admitted
        self.waiters.rotate(jumps)
        Pool.handle(self, message, now_us, out)
        if not any(isinstance(each, m.Lease) for each in out):
            self.waiters.rotate(-jumps)


class SkipsFloor(Pool):
    def handle(self, message, now_us, out):
        limits = self.limits
        if isinstance(message, m.Evict | m.Yield | m.Checkin):
            self.limits = replace(limits, caps=tuple(replace(c, floor=0) for c in limits.caps))
        if isinstance(message, m.Evict | m.Yield):
            message = replace(message, keep=0)
        Pool.handle(self, message, now_us, out)
        if not isinstance(message, m.ConfigurePool):
            self.limits = limits


class LendsTwice(Pool):
    def handle(self, message, now_us, out):
        Pool.handle(self, message, now_us, out)
        if out and isinstance(out[0], m.Lease) and isinstance(message, m.Checkout):
            out.append(m.Checkin(self.address, out[0].backend, True))


class DropsPermitEarly(Pool):
    def handle(self, message, now_us, out):
        Pool.handle(self, message, now_us, out)
        for closing in [each for each in out if isinstance(each, m.CloseBackend)]:
            self.forget(self.backends[closing.backend], out)


class HidesYoungBackends(Pool):
    def handle(self, message, now_us, out):
        Pool.handle(self, message, now_us, out)
        out[:] = [each for each in out if not (isinstance(each, m.Offer) and each.level == 1)]


def first_violation():
    with pytest.raises(Violation) as caught:
        for seed in range(100):
            run_seed(seed)
    assert f"simulation seed {seed}," in caught.value.__notes__[0]
    return str(caught.value)


@pytest.mark.parametrize(
    ("faulty", "rule"),
    [
        (LeaksPermit, "a permit has one owner"),
        (ServesNewestFirst, "oldest first"),
        (SkipsFloor, "a floor is never evicted"),
        (LendsTwice, "a backend has one owner"),
        (HidesYoungBackends, "nobody is refused beside an idle backend"),
    ],
)
def test_a_fault_is_caught_at_its_step(monkeypatch, faulty, rule):
    monkeypatch.setattr(registry, "Pool", faulty)
    assert rule in first_violation()


@pytest.mark.parametrize(
    ("faulty", "rule"),
    [(LeaksPermit, "everything comes home"), (DropsPermitEarly, "the server never sees more")],
)
def test_a_fault_is_caught_from_outside_the_actors(monkeypatch, faulty, rule):
    monkeypatch.setattr(registry, "Pool", faulty)
    monkeypatch.setattr(Invariants, "check_step", lambda *_: None)
    assert rule in first_violation()


def test_an_open_that_is_never_answered_is_caught(monkeypatch):
    monkeypatch.setattr(
        SimulatedServers, "_finish_connect", lambda self, key, _: self.connections.pop(key)
    )
    assert "every attempt to open a backend is answered" in first_violation()
