"""Thespian's processes are replaced when they die, and confined while they live."""

import contextlib
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from pgbaton.actors.runtime.workers.thespian.containment import FRAME_LIMIT, FrameAuthenticator
from tests.support import small_worker_group
from tests.support.processes import bound_addresses, children_of, is_alive
from tests.support.waiting import wait_until

WORKERS = ("worker-0", "worker-1")


class SimulatedCluster:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.log = self.folder / "log"
        with self.log.open("w") as log:
            self.main = subprocess.Popen(
                [sys.executable, small_worker_group.__file__, folder], stderr=log
            )

    def said(self, name, key):
        path = self.folder / f"{name}.json"
        wait_until(path.exists, f"{name} to start", patience=60)
        return json.loads(path.read_text())[key]

    def pid(self, name):
        return self.said(name, "pid") if name in WORKERS else self.said("main", "pids")[name]

    def thespian(self):
        return {*self.said("main", "pids").values(), *children_of(self.pid("admin"))}

    def wait_until_whole(self):
        for name in WORKERS:
            enough = self.said(name, "confirmed") + 3
            wait_until(lambda name=name, enough=enough: self.said(name, "confirmed") > enough)
        wait_until(lambda: self.said("main", "used") == [2])


@contextlib.contextmanager
def running_cluster():
    with tempfile.TemporaryDirectory() as folder:
        cluster = SimulatedCluster(folder)
        try:
            cluster.wait_until_whole()
            yield cluster
            everyone = [*cluster.thespian(), *map(cluster.pid, WORKERS)]
        finally:
            cluster.main.kill()
            cluster.main.wait()
            print(cluster.log.read_text())
        wait_until(lambda: not any(map(is_alive, everyone)), "the orphans to exit")


@pytest.fixture(scope="module")
def cluster():
    with running_cluster() as running:
        yield running


@pytest.mark.parametrize("part", ["hub", "supervisor-0", "admin", "launcher"])
def test_a_killed_part_is_replaced_while_the_workers_run_on(cluster, part):
    workers, victim, before = list(map(cluster.pid, WORKERS)), cluster.pid(part), cluster.thespian()
    os.kill(victim, signal.SIGKILL)
    wait_until(lambda: cluster.pid(part) != victim, patience=60)
    cluster.wait_until_whole()
    assert list(map(cluster.pid, WORKERS)) == workers
    assert not any(map(is_alive, before - cluster.thespian()))
    if part != "launcher":
        assert f"Thespian's {part} exited" in cluster.log.read_text()


def test_a_killed_worker_is_restarted(cluster):
    victim = cluster.pid("worker-1")
    os.kill(victim, signal.SIGKILL)
    wait_until(lambda: cluster.pid("worker-1") != victim, patience=60)
    cluster.wait_until_whole()
    assert "worker-1 exited" in cluster.log.read_text()


def test_thespian_listens_only_on_loopback(cluster):
    assert {host for pid in cluster.thespian() for host, _ in bound_addresses(pid)} == {"127.0.0.1"}


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_frame_without_the_secret_is_refused_before_it_is_decoded(cluster):
    evidence = cluster.folder / "decoded"
    body, before = pickle.dumps(MakesFolder(evidence)), cluster.thespian()
    for endpoint in {each for pid in before for each in bound_addresses(pid)}:
        if endpoint in bound_addresses(cluster.pid("launcher")):
            continue  # It reads only while it replaces an actor.
        frames = [
            b"%d>%b" % (len(x), x)
            for x in (body, FrameAuthenticator(b"wrong").close(body, endpoint))
        ]
        for frame in (*frames, b"%d>" % (FRAME_LIMIT + 1), b"-1>", b"9" * 30):
            with socket.create_connection(endpoint, timeout=15) as connection:
                connection.sendall(frame)
                with contextlib.suppress(ConnectionResetError):
                    while connection.recv(100):
                        pass
    assert not evidence.exists()
    cluster.wait_until_whole()
    assert cluster.thespian() == before
    assert "it was not made with the secret" in cluster.log.read_text()


def test_a_worker_that_stays_dead_loses_its_permits_and_stopping_ends_even_a_frozen_hub():
    with running_cluster() as cluster:
        thespian, victim = cluster.thespian(), cluster.pid("worker-0")
        (cluster.folder / "stopping").touch()
        os.kill(victim, signal.SIGKILL)
        wait_until(lambda: cluster.said("main", "used") == [1])
        assert cluster.pid("worker-0") == victim
        os.kill(cluster.pid("hub"), signal.SIGSTOP)  # It cannot notice that it should exit.
        (cluster.folder / "quit").touch()
        assert cluster.main.wait(15) == 0
        wait_until(lambda: not any(map(is_alive, thespian)))


def test_a_frozen_hub_does_not_outlive_a_killed_main_process():
    with running_cluster() as cluster:
        hub = cluster.pid("hub")
        os.kill(hub, signal.SIGSTOP)
    assert not is_alive(hub)
