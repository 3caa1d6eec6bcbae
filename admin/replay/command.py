"""`pgbaton replay`: one pass over a trace, told in the way that the options ask for."""

import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Protocol

import msgspec

from pgbaton.actors.runtime.trace.format import Record
from pgbaton.actors.runtime.trace.reader import TraceReader
from pgbaton.actors.runtime.trace.replayer import Divergence, Replayer
from pgbaton.admin.logs import escape_controls
from pgbaton.admin.replay.clock import Clock, OptionError
from pgbaton.admin.replay.explain import Explanation
from pgbaton.admin.replay.listing import Filters, Listing
from pgbaton.admin.replay.names import message_fields
from pgbaton.admin.replay.progress import with_progress
from pgbaton.admin.replay.summary import Summary
from pgbaton.admin.replay.timeline import write_timeline
from pgbaton.admin.replay.what_if import what_if


class Report(Protocol):
    def observe(self, record: Record) -> Iterator[str]:
        """The lines to print, now that the replayer has applied `record`."""

    def conclude(self) -> Iterator[str]:
        """The lines to print after the last record."""


def replay(path: str, as_json: bool, filters: Filters, explain: int | None, at: str | None) -> bool:
    """Whether the actors did as recorded. Raises TraceError and OptionError."""
    if as_json + (explain is not None) + (at is not None) > 1:
        raise OptionError("choose one of --json, --explain and --at")
    if filters != Filters() and not as_json:
        raise OptionError("--client, --pool, --connection, --permit, --since, --until need --json")
    replayer = Replayer()
    reader = TraceReader(path)
    clock = Clock(reader.header.start_us, reader.header.wall_us)
    records = with_progress(reader)
    report: Report | None = None
    if at is not None:
        _print(_states_at(clock.parse(at), records, replayer, clock))
    elif as_json:
        report = Listing(replayer, clock, filters)
    elif explain is not None:
        report = Explanation(replayer, clock, explain)
    else:
        report = Summary(replayer, clock)
    if report is not None:
        for record in records:
            replayer.apply(record)
            _print(report.observe(record))
        _print(report.conclude())
    if isinstance(report, Summary) and replayer.divergence is None:
        print("Every output matches the record, and every invariant holds.")
    sys.stdout.flush()
    _note_cut(reader)
    if replayer.divergence is not None:
        for line in _described(replayer.divergence, clock):
            print(escape_controls(line), file=sys.stderr)
    return replayer.divergence is None


def study(path: str, html: str | None, changes: list[str]) -> None:
    """Draws or predicts from the record as it stands. Also raises ConfigError."""
    if html is not None and changes:
        raise OptionError("choose one of --html and --set")
    reader = TraceReader(path)
    if html is None:
        print(what_if(reader, changes))
    else:
        write_timeline(reader, Path(path), Path(html))
        _print([f"Wrote {html}"])
    _note_cut(reader)


def _note_cut(reader: TraceReader) -> None:
    if reader.truncated:
        print("The file is cut off; it was read up to its last whole record.", file=sys.stderr)


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        print(escape_controls(line))


def _states_at(
    at_us: int, records: Iterable[Record], replayer: Replayer, clock: Clock
) -> Iterator[str]:
    if at_us < clock.start_us:
        raise OptionError(f"that is before the trace starts, at {clock.wall(clock.start_us)}")
    for record in records:
        if replayer.actors and record.now_us > at_us:
            break
        replayer.apply(record)
        if replayer.divergence is not None:
            return
    else:
        if at_us > replayer.now_us:
            raise OptionError(f"that is after the trace ends, at {clock.offset(replayer.now_us)}")
    moment = {
        "time": clock.wall(at_us),
        "offset_us": at_us - clock.start_us,
        "step": replayer.steps,
        "actors": {str(address): replayer.state_of(address) for address in replayer.actors},
        "in_flight": [message_fields(message) for message in replayer.in_flight],
    }
    yield from json.dumps(msgspec.to_builtins(moment), indent=2).splitlines()


def _described(divergence: Divergence, clock: Clock) -> Iterator[str]:
    when = clock.offset(divergence.now_us)
    yield f"Diverged at step {divergence.step} ({when}): {divergence.problem}"
    if divergence.message is not None:
        yield f"  delivered: {divergence.message!r}"
        for label, output in zip(
            ("recorded", "replayed"), divergence.differing or (), strict=False
        ):
            yield f"  {label}:  {output or 'nothing more'}"
        yield f"  state afterwards: {json.dumps(divergence.state)}"
