import os
import select
import subprocess

import pytest

from pgbaton.actors.runtime.io.pidfd import pidfd_open


def test_an_exit_is_seen_on_a_python_that_lacks_pidfd_open(monkeypatch):
    monkeypatch.delattr(os, "pidfd_open", raising=False)
    exits = select.poll()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
        descriptor = pidfd_open(child.pid)
        exits.register(descriptor, select.POLLIN)
        assert not os.get_inheritable(descriptor)
        assert not exits.poll(0)
    assert exits.poll(0)
    os.close(descriptor)
    with pytest.raises(ProcessLookupError):
        pidfd_open(child.pid)
