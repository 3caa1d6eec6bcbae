"""The hub's trace."""

import asyncio

from pgbaton.actors import messages as m
from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.caps.remote.cap_client import Embassy
from pgbaton.actors.limits import CapLimits
from pgbaton.actors.runtime.trace.format import Snapshot
from pgbaton.actors.runtime.trace.reader import TraceReader
from pgbaton.actors.runtime.trace.snapshot import restore
from pgbaton.actors.runtime.workers.group_config import Charter
from pgbaton.actors.runtime.workers.hub_rpc_server import Briefing, Desk
from pgbaton.actors.runtime.workers.thespian.cap_process import Ledger
from pgbaton.actors.runtime.workers.thespian.control_messages import Mail
from pgbaton.actors.topology.settings import General

CAP = "cap/database/db"


def test_each_snapshot_shows_the_permits_of_its_own_moment(tmp_path):
    charter = Charter(folder=str(tmp_path), main_pid=0, workers=1, node="a")
    holder, desk = charter.seat(0).holder, Desk(tmp_path)
    ledger, embassy = Ledger(charter, 1, desk, lambda *_: None), Embassy(holder, 0, list)

    def send(message):
        embassy.send(message)
        while embassy.letters:
            sent, embassy.letters = embassy.letters, []
            ledger.take(Mail(holder, [envelopes.encode(sent)]))
            while ledger.registrar.letters:
                if isinstance(letter := ledger.registrar.letters.pop(0), envelopes.Rejoin):
                    embassy.receive(letter, 0)

    async def permits_in_a_new_trace():
        path = await desk._trace("start")
        await desk._trace("stop")
        (snapshot,) = (record for record in TraceReader(path) if isinstance(record, Snapshot))
        return len(restore(*snapshot.actors).permits)

    async def scenario():
        await desk._brief(Briefing(General(trace_dir=str(tmp_path)), None, False))
        embassy.beat(0)
        send(m.ConfigureCap(CAP, CapLimits(kind="database", name="db", size=2)))
        for number in (1, 2):
            send(m.PermitRequest(CAP, f"pool/{holder}:1/u@db", number, 0, 0, 1, 1, 0))
            assert await permits_in_a_new_trace() == number

    desk._loop.close()
    asyncio.run(scenario())
