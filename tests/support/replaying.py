"""`pgbaton replay`, in this process."""

import json

from typer.testing import CliRunner

from pgbaton.actors.messages import RUNTIME
from pgbaton.actors.pool.actor import Pool
from pgbaton.actors.runtime.process.registry import ActorRegistry
from pgbaton.actors.runtime.trace.format import Snapshot, Spawn, Step, new_header
from pgbaton.actors.runtime.trace.snapshot import capture
from pgbaton.actors.runtime.trace.writer import TraceWriter
from pgbaton.actors.session.actor import Session
from pgbaton.admin.cli.commands import app
from tests.actors.harness import SECOND, Harness, settings

CONFIG = settings({"a": 1, "b": 1}, max_db_connections=1, min_connection_lifetime=1)


class RecordingHarness(Harness):
    """Its pools have the addresses that the daemon gives them."""

    def configure(self, users, config=CONFIG):
        registry = ActorRegistry(self.actors, self.seed)
        news = registry.configure(config)
        self.records = [Snapshot(0, [capture(actor) for actor in self.actors.values()], [])]
        self.clients = 0
        self.tell(*news)

    def session(self, user):
        self.clients += 1
        pool = next(a for a in self.actors.values() if type(a) is Pool and a.limits.user == user)
        self.actors[self.clients] = session = Session(self.clients, pool.address)
        self.records.append(Spawn(self.now_us, capture(session)))
        return session

    def _deliver(self, message):
        outputs = super()._deliver(message)
        self.records.append(Step(self.now_us, message, [] if message.to == RUNTIME else outputs))
        return outputs


def scripted_records():
    """Client 2 waits two seconds for client 1; then client 3, of another pool, evicts."""
    harness = RecordingHarness({})
    first = harness.ask("a")
    harness.wait(SECOND)
    second = harness.ask("a")
    harness.wait(2 * SECOND)
    harness.finish(first)
    harness.wait(SECOND)
    harness.finish(second)
    harness.wait(SECOND)
    harness.finish(*harness.hold(1, "b"))
    return harness.records


def write_trace(path, records, config=CONFIG):
    with TraceWriter(path, new_header(config, 1, 0)) as writer:
        for record in records:
            writer.write(record)
    return path


def replay(path, *options, status=0):
    result = CliRunner().invoke(app, ["replay", str(path), *map(str, options)])
    assert not isinstance(result.exception, Exception), repr(result.exception)
    assert status is None or result.exit_code == status, result.output
    return result


def listed(path, *filters, status=0):
    lines = replay(path, "--json", *filters, status=status).stdout.splitlines()
    return [json.loads(line) for line in lines]


def kinds(lines):
    return [line["message"]["type"] for line in lines]
