"""A bug of ours is logged when it strikes, and does not keep the process from ending."""

import asyncio
import subprocess
import sys
from unittest.mock import Mock

from pgbaton.actors.runtime.auth.handshake import Handshake
from tests.support import frontend

WARNS_WHILE_PYTHON_ENDS = """
import gc, logging
from pgbaton.admin.logs.floods import FloodLimit

class Late:
    def __del__(self, warn=logging.getLogger().warning):
        warn("last words")

logging.getLogger().addFilter(FloodLimit())
gc.disable()
late = Late()
late.cycle = late
del late
"""


def test_a_warning_while_python_ends_does_not_hang_it():
    command = [sys.executable, "-c", WARNS_WHILE_PYTHON_ENDS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=15)
    assert (done.returncode, done.stderr) == (0, "last words\n")


def test_an_internal_error_in_a_login_is_logged_at_once(caplog):
    gate = Mock(**{"policy.is_proxy.return_value": False})
    gate.to_prove.side_effect = AttributeError("a bug")
    kept = []  # Or a garbage collection might be what reports the error.

    def accept():
        kept.append(Handshake(gate))
        return kept[-1]

    async def log_in():
        async with await asyncio.get_running_loop().create_server(accept, "127.0.0.1", 0) as server:
            reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
            writer.write(frontend.startup({"user": "someone"}, frontend.PROTOCOL_3_0))
            reply = await reader.read()
            writer.close()
            return reply

    assert b"CXX000\0" in asyncio.run(log_in())
    assert "AttributeError: a bug" in caplog.text
