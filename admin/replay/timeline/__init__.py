"""`pgbaton replay --html`: a trace as one self-contained page."""

from importlib.resources import files
from pathlib import Path

import msgspec

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.trace.format import Snapshot, Spawn, Step
from pgbaton.actors.runtime.trace.reader import TraceReader
from pgbaton.admin.replay.clock import OptionError
from pgbaton.admin.replay.pool_states import pools_in
from pgbaton.admin.replay.progress import with_progress
from pgbaton.admin.replay.timeline.chart import SPAN_BUDGET, PoolChart
from pgbaton.admin.replay.timeline.tracks import Tracks


def write_timeline(reader: TraceReader, trace: Path, out: Path) -> None:
    if out.exists() and out.samefile(trace):
        raise OptionError("--html names the trace itself; choose another file")
    page = _page({"name": trace.name.encode(errors="replace").decode(), **chart(reader)})
    try:
        out.write_text(page, encoding="utf-8")
    except OSError as error:
        raise OptionError(f"cannot write {out}: {error.strerror}") from None


def chart(reader: TraceReader, budget: int = SPAN_BUDGET) -> dict[str, object]:
    tracks = Tracks(budget)
    pools: dict[m.Address, tuple[str, PoolChart]] = {}
    origin_us = reader.header.start_us
    now_us = messages = 0
    for record in with_progress(reader):
        if isinstance(record, Step):
            messages += 1
            now_us = record.now_us - origin_us
            if record.message.to in pools:
                pools[record.message.to][1].step(now_us, record.message, record.outputs)
        elif isinstance(record, Snapshot | Spawn):
            for pool in pools_in(record):
                if pool.address not in pools:
                    drawn = PoolChart(tracks)
                    drawn.resume(pool, now_us, origin_us)
                    pools[pool.address] = f"{pool.limits.user}@{pool.limits.database}", drawn
    for _, drawn in pools.values():
        drawn.finish(now_us)
    return {
        "messages": messages,
        "duration_us": now_us,
        "grain_us": tracks.grain_us,
        "truncated": reader.truncated,
        "pools": [
            {"name": name, "queue": each.queue.tracks, "lanes": [x.tracks for x in each.lanes]}
            for name, each in pools.values()
            if each.lanes or each.queue.tracks
        ],
    }


def _page(data: dict[str, object]) -> str:
    static = files(__name__)
    page = (static / "page.html").read_text("utf-8")
    page = page.replace("@SCRIPT@", (static / "page.js").read_text("utf-8"))
    # Without "<", no name can end the script element that holds the data.
    return page.replace("@DATA@", msgspec.json.encode(data).decode().replace("<", "\\u003c"))
