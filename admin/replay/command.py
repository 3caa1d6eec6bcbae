"""`pgbaton replay`: one pass over a trace, told in the way that the options ask for."""

import heapq
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Protocol

import msgspec

from pgbaton.actors.runtime.trace.format import Record, Snapshot, Spawn
from pgbaton.actors.runtime.trace.reader import TraceReader
from pgbaton.actors.runtime.trace.replayer import Divergence, Replayer
from pgbaton.admin.logs.formats import escape_controls
from pgbaton.admin.replay.clock import OptionError, TraceClock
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


class _Track:
    """One file. Its clock counts from `origin_us`, the Unix time at which the earliest begins."""

    def __init__(self, reader: TraceReader, origin_us: int) -> None:
        header = reader.header
        self.reader = reader
        self.replayer = Replayer(header.is_whole)
        self.clock = TraceClock(header.start_us - (header.wall_us - origin_us), origin_us)

    def timed(self, report: Report) -> Iterator[tuple[int, Record, "_Track", Report]]:
        for record in with_progress(self.reader):
            yield record.now_us - self.clock.start_us, record, self, report

    def has_client(self, client: int) -> bool:
        return any(
            (isinstance(record, Spawn) and record.actor.address == client)
            or (isinstance(record, Snapshot) and any(a.address == client for a in record.actors))
            for record in self.reader
        )


def _play(tracks: Sequence[_Track], reports: Sequence[Report]) -> None:
    for _, record, track, report in heapq.merge(
        *map(_Track.timed, tracks, reports), key=itemgetter(0)
    ):
        track.replayer.apply(record)
        _print(report.observe(record))


def _explain(tracks: list[_Track], client: int) -> None:
    """A restarted worker uses its numbers again, so a client may have several stories."""
    holding = [track for track in tracks if len(tracks) == 1 or track.has_client(client)]
    if not holding:
        raise OptionError(f"client {client} is not in these traces")
    for track in holding:
        story = Explanation(track.replayer, track.clock, client)
        _play([track], [story])
        _print(story.conclude())


def replay(
    paths: Sequence[str], as_json: bool, filters: Filters, explain: int | None, at: str | None
) -> bool:
    """Whether the actors did as recorded. Raises TraceError and OptionError."""
    if as_json + (explain is not None) + (at is not None) > 1:
        raise OptionError("choose one of --json, --explain and --at")
    if filters != Filters() and not as_json:
        raise OptionError("--client, --pool, --connection, --permit, --since, --until need --json")
    readers = [TraceReader(path) for path in paths]
    origin_us = min(reader.header.wall_us for reader in readers)
    tracks = [_Track(reader, origin_us) for reader in readers]
    several = len(tracks) > 1
    if at is not None:
        if several:
            raise OptionError("--at takes one file")
        replayer, clock = tracks[0].replayer, tracks[0].clock
        _print(_states_at(clock.parse(at), with_progress(readers[0]), replayer, clock))
    elif as_json:
        listings = [
            Listing(each.replayer, each.clock, filters, each.reader.header.process * several)
            for each in tracks
        ]
        _play(tracks, listings)
    elif explain is not None:
        _explain(tracks, explain)
    else:
        _summarise(tracks)
    sys.stdout.flush()
    for track in tracks:
        _warn_if_cut(track.reader)
        if track.replayer.divergence is not None:
            heading = [f"In {track.reader.path}:"] * several
            for line in (*heading, *_described(track.replayer.divergence, track.clock)):
                print(escape_controls(line), file=sys.stderr)
    return all(track.replayer.divergence is None for track in tracks)


def _summarise(tracks: list[_Track]) -> None:
    summaries = [Summary(track.replayer, track.clock) for track in tracks]
    _play(tracks, summaries)
    _print(summaries[0].conclude(summaries[1:]))
    if all(track.replayer.divergence is None for track in tracks):
        scope = "" if all(each.reader.header.is_whole for each in tracks) else " within a process"
        print(f"Every output matches the record, and every invariant{scope} holds.")


def read_trace(paths: Sequence[str], html: str | None, changes: list[str]) -> None:
    """Draws or predicts from the record as it stands. Also raises ConfigError."""
    if html is not None and changes:
        raise OptionError("choose one of --html and --set")
    if len(paths) > 1:
        raise OptionError("--html and --set take one file")
    reader = TraceReader(path := paths[0])
    if changes and not reader.header.is_whole:
        raise OptionError("--set needs the trace of a pooler with one worker")
    if html is None:
        print(what_if(reader, changes))
    else:
        write_timeline(reader, Path(path), Path(html))
        _print([f"Wrote {html}"])
    _warn_if_cut(reader)


def _warn_if_cut(reader: TraceReader) -> None:
    if reader.truncated:
        print("The file is cut off; it was read up to its last whole record.", file=sys.stderr)


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        print(escape_controls(line))


def _states_at(
    at_us: int, records: Iterable[Record], replayer: Replayer, clock: TraceClock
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


def _described(divergence: Divergence, clock: TraceClock) -> Iterator[str]:
    when = clock.offset(divergence.now_us)
    yield f"Diverged at step {divergence.step} ({when}): {divergence.problem}"
    if divergence.message is not None:
        yield f"  delivered: {divergence.message!r}"
        for label, output in zip(
            ("recorded", "replayed"), divergence.differing or (), strict=False
        ):
            yield f"  {label}:  {output or 'nothing more'}"
        yield f"  state afterwards: {json.dumps(divergence.state)}"
