"""The hub's trace."""

import asyncio

from pgbaton.actors import messages as m
from pgbaton.actors.caps.remote import envelopes
from pgbaton.actors.caps.remote.cap_client import CapClient
from pgbaton.actors.limits import CapLimits
from pgbaton.actors.runtime.trace.format import Snapshot, Step
from pgbaton.actors.runtime.trace.reader import TraceReader
from pgbaton.actors.runtime.trace.snapshot import restore
from pgbaton.actors.runtime.workers.group_config import WorkerGroupConfig
from pgbaton.actors.runtime.workers.hub_rpc_server import HubConfig
from pgbaton.actors.runtime.workers.thespian.cap_process import CapProcess
from pgbaton.actors.runtime.workers.thespian.control_messages import FromWorker
from pgbaton.actors.topology.settings import General

CAP = "cap/database/db"


def test_each_snapshot_shows_the_permits_of_its_own_moment(tmp_path):
    group = WorkerGroupConfig(folder=str(tmp_path), main_pid=0, workers=1, node="a")
    holder, cap_process = group.worker_id(0).holder, CapProcess(group, lambda *_: None)
    rpc_server, cap_client = cap_process.rpc_server, CapClient(holder, 0, list)
    cap_process.begin_epoch(1)

    def send(message):
        cap_client.send(message)
        while cap_client.envelopes:
            sent, cap_client.envelopes = cap_client.envelopes, []
            cap_process.take(FromWorker(holder, [envelopes.encode(sent)]))
            while cap_process.cap_server.envelopes:
                if isinstance(
                    envelope := cap_process.cap_server.envelopes.pop(0), envelopes.Rejoin
                ):
                    cap_client.receive(envelope, 0)

    async def permits_in_a_new_trace():
        path = await rpc_server._trace("start")
        await rpc_server._trace("stop")
        (snapshot,) = (record for record in TraceReader(path) if isinstance(record, Snapshot))
        return len(restore(*snapshot.actors).permits)

    async def scenario():
        await rpc_server._configure(HubConfig(General(trace_dir=str(tmp_path)), None, False))
        cap_client.heartbeat(0)
        send(m.ConfigureCap(CAP, CapLimits(kind="database", name="db", size=2)))
        for number in (1, 2):
            send(m.PermitRequest(CAP, f"pool/{holder}:1/u@db", number, 0, 0, 1, 1, 0))
            assert await permits_in_a_new_trace() == number

    rpc_server._loop.close()
    asyncio.run(scenario())


def test_messages_that_arrive_together_are_traced_each_with_its_own_outputs(tmp_path):
    group = WorkerGroupConfig(folder=str(tmp_path), main_pid=0, workers=1, node="a")
    cap_process, pool = CapProcess(group, lambda *_: None), "pool/a.worker-0:1/u@db"
    rpc_server, limits = cap_process.rpc_server, CapLimits(kind="database", name="db", size=2)
    requests = [m.PermitRequest(CAP, pool, number, 0, 0, 1, 1, 0) for number in (1, 2)]

    async def record():
        await rpc_server._configure(HubConfig(General(trace_dir=str(tmp_path)), None, False))
        await rpc_server._trace("start")
        cap_process.cap_server._make_cap(CAP, limits)
        cap_process._deliver(requests)
        return await rpc_server._trace("stop")

    rpc_server._loop.close()
    steps = [each for each in TraceReader(asyncio.run(record())) if isinstance(each, Step)]
    assert [step.message for step in steps] == requests
    assert [[type(each) for each in step.outputs] for step in steps] == [[m.PermitGranted]] * 2
