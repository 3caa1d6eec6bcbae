import pytest

from pgbaton.actors.runtime.simulation.demand import GeneratedClients
from pgbaton.actors.runtime.trace.reader import TraceReader
from pgbaton.admin.replay.timeline import chart
from tests.actors.harness import MS, SECOND, settings
from tests.support.browser import render
from tests.support.large_trace import record_clients, replay

MARKUP = "</script><img src=x>"
# Hovers over every pixel of one column, then zooms, as a reader would.
READER = """<script>
const tips = new Set();
for (let y = 0; y < innerHeight; y++) {
  canvas.dispatchEvent(new PointerEvent("pointermove", { clientX: 700, clientY: y }));
  tips.add(byId("tip").textContent);
}
document.body.append([...tips].join(), byId("view").textContent);
dispatchEvent(new KeyboardEvent("keydown", { key: "+" }));
document.body.append(`zoomed ${whole / view.length} times`);
</script>"""


@pytest.fixture(scope="module")
def contended(tmp_path_factory):
    path = tmp_path_factory.mktemp("timeline") / "trace"
    config = settings(
        {"a": 4, MARKUP: 4},
        max_db_connections=3,
        reserve_pool_size=1,
        reserve_pool_timeout=50,
        min_connection_lifetime=1000,
    )
    groups = [
        GeneratedClients(("db", "a"), 8, 20 * MS, stop_us=3 * SECOND),
        GeneratedClients(("db", MARKUP), 4, 20 * MS, start_us=SECOND, stop_us=3 * SECOND),
    ]
    return path, record_clients(path, config, groups)


def spans(path, kind, **options):
    pools = chart(TraceReader(path), **options)["pools"]
    lanes = [lane for pool in pools for lane in (pool["queue"], *pool["lanes"])]
    return [span for lane in lanes for span in lane.get(kind, ())]


def test_every_hold_wait_and_eviction_is_drawn(contended):
    path, pool_totals = contended
    waits_us = sorted(us for totals in pool_totals.values() for us in totals.waits_us)
    assert sorted(span.peak for span in spans(path, "hold")) == waits_us
    assert len(spans(path, "evict")) == sum(totals.evictions for totals in pool_totals.values()) > 0
    assert spans(path, "reserve") and spans(path, "handoff") and spans(path, "wait")


def test_merging_keeps_counts_busy_time_and_the_longest_wait(contended):
    def totals(holds):
        counts, filled, peaks = zip(*((s.count, s.filled_us, s.peak) for s in holds), strict=True)
        return sum(counts), sum(filled), max(peaks)

    exact, merged = spans(contended[0], "hold"), spans(contended[0], "hold", budget=50)
    assert len(merged) < len(exact) / 4
    assert totals(merged) == totals(exact)


def test_the_page_answers_hovering_and_zooming_and_keeps_names_as_text(contended, tmp_path):
    page = tmp_path / "timeline.html"
    assert replay(contended[0], "--html", page).exit_code == 0
    page.write_text(page.read_text() + READER)
    shown = render(page.as_uri())
    assert "held: client" in shown and "zoomed 2 times" in shown
    assert "&lt;/script&gt;&lt;img src=x&gt;@db" in shown and "<img" not in shown


def test_a_bad_destination_is_refused(contended, tmp_path):
    for out, complaint in (contended[0], "the trace itself"), (tmp_path / "no/x", "cannot write"):
        done = replay(contended[0], "--html", out)
        assert done.exit_code == 2 and complaint in done.output
