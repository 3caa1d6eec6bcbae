"""A main process with a stage, whose workers each hold one permit of a cap.

Every process publishes what it knows in a file of the charter's folder.
"""

import asyncio
import json
import logging
import os
import select
import socket
import sys
import time
from pathlib import Path

import msgspec

from pgbaton.actors import messages as m
from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.limits import CapLimits
from pgbaton.actors.runtime.io.pidfd import pidfd_open
from pgbaton.actors.runtime.ipc.frames import Frames, framed
from pgbaton.actors.runtime.workers.group_config import Charter
from pgbaton.actors.runtime.workers.hub_connection import uplink_path
from pgbaton.actors.runtime.workers.thespian.handle import Stage


def publish(folder, name, value):
    Path(folder, f"{name}.new").write_text(json.dumps(value))
    Path(folder, f"{name}.new").replace(Path(folder, f"{name}.json"))


async def run_main(folder):
    logging.basicConfig(level=logging.INFO)
    command = (sys.executable, __file__)
    stage = Stage(
        Charter(folder=folder, main_pid=os.getpid(), workers=2, node="n", worker_command=command)
    )
    await stage.start()
    while not os.path.exists(f"{folder}/quit"):
        publish(folder, "main", {"pids": stage.pids, "used": [c.held for c in await stage.caps()]})
        await asyncio.sleep(0.02)
    await stage.stop_restarting()
    await stage.stop()


def run_worker(charter, index):
    """Claims its permits again whenever the hub does not know it."""
    holder, cap = charter.seat(index).holder, "cap/database/d"
    pool = f"pool/{holder}:1/u@d"
    path = uplink_path(Path(charter.folder), f"worker-{index}")
    path.unlink(missing_ok=True)
    listener = socket.create_server(str(path), family=socket.AF_UNIX)
    configure = m.ConfigureCap(cap, CapLimits(kind="database", name="d", size=3))
    held = [m.PermitHeld(cap, pool, os.getpid(), 0, False)]
    main, line, session, confirmed = pidfd_open(charter.main_pid), None, 0, 0
    while main not in (ready := select.select([main, listener], [], [], 0.03)[0]):
        if listener in ready:
            line, frames = listener.accept()[0], Frames()
            line.setblocking(False)
        if line is None:
            continue
        try:
            line.send(framed(envelopes.encode([envelopes.Beat(holder, session, 0, 0)])))
            for frame in frames.feed(line.recv(1 << 16)):
                for letter in envelopes.decode(frame):
                    confirmed += isinstance(letter, envelopes.Beat)
                    if isinstance(letter, envelopes.Rejoin) and letter.session == session:
                        session = time.time_ns() // 1000
                        hello = envelopes.Hello(
                            holder,
                            session,
                            caps=[configure],
                            holdings=held,
                            epoch=letter.epoch,
                            veteran=False,
                        )
                        line.send(framed(envelopes.encode([hello])))
        except OSError:
            continue
        publish(charter.folder, f"worker-{index}", {"pid": os.getpid(), "confirmed": confirmed})


if __name__ == "__main__":
    if len(sys.argv) == 2:
        asyncio.run(run_main(sys.argv[1]))
    else:
        run_worker(msgspec.json.decode(sys.argv[1], type=Charter), int(sys.argv[2]))
