import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import thespian

from pgbaton.actors.runtime.workers.thespian.containment import (
    FRESH_S,
    FrameAuthenticator,
    FrameRefused,
)

HERE = ("127.0.0.1", 1900)


def receiver():
    seal = FrameAuthenticator(b"key")
    seal.endpoints.add(HERE)
    return seal


def test_a_frame_opens_once():
    seal = receiver()
    frame = FrameAuthenticator(b"key").close(b"body", HERE)
    assert seal.open(frame) == b"body"
    with pytest.raises(FrameRefused, match="arrived before"):
        seal.open(frame)


def test_a_frame_does_not_open_in_a_successor():
    frame = FrameAuthenticator(b"key").close(b"body", HERE)
    time.sleep(0.002)
    with pytest.raises(FrameRefused, match="arrived before"):
        receiver().open(frame)


def test_a_frame_does_not_open_elsewhere():
    with pytest.raises(FrameRefused, match="another address"):
        receiver().open(FrameAuthenticator(b"key").close(b"body", ("127.0.0.1", 1901)))


@pytest.mark.parametrize("skew", [-FRESH_S - 5, FRESH_S + 5])
def test_a_frame_from_another_time_does_not_open(monkeypatch, skew):
    seal, then = receiver(), time.time() + skew
    with monkeypatch.context() as patched:
        patched.setattr(time, "time", lambda: then)
        frame = seal.close(b"body", HERE)
    with pytest.raises(FrameRefused, match="clock"):
        seal.open(frame)


def test_every_byte_of_a_frame_is_authenticated():
    seal = receiver()
    frame = seal.close(b"body", HERE)
    for at in range(len(frame)):
        for damaged in (frame[:at], frame[:at] + bytes([frame[at] ^ 1]) + frame[at + 1 :]):
            with pytest.raises(FrameRefused, match="secret"):
                seal.open(damaged)


def test_containment_reaches_what_thespian_has_already_imported():
    program = """
import socket, sys, thespian.actors
from pgbaton.actors.runtime.workers.thespian.containment import contain
lifeline, other_end = socket.socketpair()
contain(b"key", "127.0.0.1", {}, lifeline)
from thespian.system import transport
intent = transport.TransmitIntent(None, b"letters")
assert intent.delay().total_seconds() <= 2
assert intent.retry() and intent.delay().total_seconds() < 0.1
modules = [vars(each) for name, each in sys.modules.items() if name.startswith("thespian")]
assert {each["thesplog"].__name__ for each in modules if "thesplog" in each} == {"forward"}
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.fixture(scope="module")
def other_release(tmp_path_factory):
    """Starts the containment on a copy of Thespian in which one name has been changed."""
    copy = tmp_path_factory.mktemp("release") / "thespian"
    unused = shutil.ignore_patterns("test", "__pycache__")
    shutil.copytree(Path(thespian.__file__).parent, copy, ignore=unused)
    program = """
import socket
from pgbaton.actors.runtime.workers.thespian.containment import contain
lifeline, other_end = socket.socketpair()
contain(b"key", "127.0.0.1", {}, lifeline)
"""

    def start_without(name):
        sources = {path: path.read_text() for path in copy.rglob("*.py")}
        changed = {path: text for path, text in sources.items() if name in text}
        for path, text in changed.items():
            path.write_text(text.replace(name, f"{name}2"))
        command = [sys.executable, "-B", "-c", program]
        done = subprocess.run(command, cwd=copy.parent, capture_output=True, text=True)
        for path, text in changed.items():
            path.write_text(text)
        return done

    return start_without


@pytest.mark.parametrize(
    "name", ["bindArgs", "serializer", "_quitTime", "THESPIAN_MAX_PENDING_TRANSMITS"]
)
def test_a_release_that_renames_what_we_patch_is_refused(other_release, name):
    done = other_release(name)
    assert done.returncode == 1
    assert re.search(rf"refusing to start Thespian \S+: it has no \S*{name}\b", done.stderr)
