"""A main process with Thespian running, whose workers each hold one permit of a cap.

Every process publishes what it knows in a file of the worker group's folder.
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
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig
from pgbaton.actors.runtime.workers.hub_connection import hub_socket_path
from pgbaton.actors.runtime.workers.thespian.handle import ThespianHandle


def publish(folder, name, value):
    Path(folder, f"{name}.new").write_text(json.dumps(value))
    Path(folder, f"{name}.new").replace(Path(folder, f"{name}.json"))


async def run_main(folder):
    logging.basicConfig(level=logging.INFO)
    command = (sys.executable, __file__)
    thespian_handle = ThespianHandle(
        WorkerGroupConfig(
            folder=folder, main_pid=os.getpid(), workers=2, node="n", worker_command=command
        )
    )
    await thespian_handle.start()
    while not os.path.exists(f"{folder}/quit"):
        publish(
            folder,
            "main",
            {"pids": thespian_handle.pids, "used": [c.held for c in await thespian_handle.caps()]},
        )
        await asyncio.sleep(0.02)
    await thespian_handle.stop_restarting()
    await thespian_handle.stop()


def run_worker(group, index):
    """Claims its permits again whenever the hub does not know it."""
    holder, cap = group.worker_id(index).holder, "cap/database/d"
    pool = f"pool/{holder}:1/u@d"
    path = hub_socket_path(Path(group.folder), f"worker-{index}")
    path.unlink(missing_ok=True)
    listener = socket.create_server(str(path), family=socket.AF_UNIX)
    configure = m.ConfigureCap(cap, CapLimits(kind="database", name="d", size=3))
    held = [m.PermitHeld(cap, pool, os.getpid(), 0, False)]
    main, line, session, confirmed = pidfd_open(group.main_pid), None, 0, 0
    while main not in (ready := select.select([main, listener], [], [], 0.03)[0]):
        if listener in ready:
            line, frames = listener.accept()[0], Frames()
            line.setblocking(False)
        if line is None:
            continue
        try:
            line.send(framed(envelopes.encode([envelopes.Heartbeat(holder, session, 0, 0)])))
            for frame in frames.feed(line.recv(1 << 16)):
                for envelope in envelopes.decode(frame):
                    confirmed += isinstance(envelope, envelopes.Heartbeat)
                    if isinstance(envelope, envelopes.Rejoin) and envelope.session == session:
                        session = time.time_ns() // 1000
                        hello = envelopes.Hello(
                            holder,
                            session,
                            caps=[configure],
                            holdings=held,
                            epoch=envelope.epoch,
                            has_joined_before=False,
                        )
                        line.send(framed(envelopes.encode([hello])))
        except OSError:
            continue
        publish(group.folder, f"worker-{index}", {"pid": os.getpid(), "confirmed": confirmed})


if __name__ == "__main__":
    if len(sys.argv) == 2:
        asyncio.run(run_main(sys.argv[1]))
    else:
        run_worker(msgspec.json.decode(sys.argv[1], type=WorkerGroupConfig), int(sys.argv[2]))
