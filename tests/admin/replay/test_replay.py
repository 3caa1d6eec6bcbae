"""What `pgbaton replay` says of traces that are scripted, altered, damaged or old."""

import json
from pathlib import Path

import pytest
from msgspec.structs import replace

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.trace.format import MAGIC, Step, frame
from pgbaton.admin.replay import progress
from tests.actors.harness import SECOND, settings
from tests.support.replaying import (
    RecordingHarness,
    kinds,
    listed,
    replay,
    scripted_records,
    write_trace,
)

KEPT = Path(__file__).with_name("first_release.trace")


@pytest.fixture
def trace(tmp_path):
    return write_trace(tmp_path / "scripted", scripted_records())


@pytest.fixture
def altered(tmp_path):
    records = scripted_records()
    index = next(i for i, r in enumerate(records) if type(getattr(r, "message", 0)) is m.Lease)
    records[index] = replace(records[index], outputs=[m.Attach(m.RUNTIME, 1, 99)])
    return write_trace(tmp_path / "altered", records)


def test_the_summary_names_the_longest_wait_first(trace):
    waits = [line for line in replay(trace).stdout.splitlines() if " waited " in line]
    assert waits[0] == "  client 2 waited 2s for a@db from +1.000000s: got connection 1"


def test_explain_says_what_held_a_client_up_and_who_ended_the_wait(trace):
    story = replay(trace, "--explain", 2).stdout
    assert "pool_size=1" in story
    assert "Client 1 has held connection 1 for 1s." in story
    assert "It gets connection 1 after 2s, handed over by client 1." in story


def test_explain_tells_of_the_overflow(tmp_path):
    config = settings({"a": 1}, overflow_pool_size=1, overflow_pool_timeout=1000)
    harness = RecordingHarness({}, config=config)
    harness.crowd(3)
    harness.wait(6 * SECOND)
    trace = write_trace(tmp_path / "overflow", harness.records, config)
    assert "for clients that have waited 1000 ms" in replay(trace, "--explain", 2).stdout
    assert "overflow_pool_size of 1 is in use too" in replay(trace, "--explain", 3).stdout


def test_explain_tells_of_the_pause_after_a_failed_login(tmp_path):
    config = settings({"a": 1}, server_login_retry=2000)
    harness = RecordingHarness({}, config=config)
    harness.held = (m.OpenBackend,)
    harness.ask()
    login, harness.held = harness.pending.pop(), ()
    harness.records.append(Step(0, login, []))
    harness.tell(m.OpenFailed(login.pool, login.backend, False, "connection refused"))
    harness.ask()
    harness.wait(3 * SECOND)
    trace = write_trace(tmp_path / "pause", harness.records, config)
    assert "server_login_retry=2000" in replay(trace, "--explain", 1).stdout
    assert "server_login_retry" in replay(trace, "--explain", 2).stdout


def test_explain_names_the_pool_that_was_evicted(trace):
    assert "A connection of a@db is evicted" in replay(trace, "--explain", 3).stdout


@pytest.mark.parametrize(("time", "holder"), [("2s", "1"), ("3000", "2")])
def test_at_shows_who_holds_the_connection(trace, time, holder):
    actors = json.loads(replay(trace, "--at", time).stdout)["actors"]
    assert [each for each in "12" if actors[each]["backend"]] == [holder]


def test_filters_narrow_the_listing(trace):
    lease = ["BackendWanted", "Checkout", "Lease", "Attach", "LeaseEnded", "Checkin"]
    assert kinds(listed(trace, "--client", 2)) == lease
    assert kinds(listed(trace, "--client", 2, "--connection", 1)) == lease[2:]
    assert kinds(listed(trace, "--permit", 1)) == ["PermitGranted", "Evicted", "PermitDropped"]
    assert {line["client"] for line in listed(trace, "--pool", "b@db")} == {None, 3}
    moment = listed(trace, "--client", 2)[0]["time"]
    assert kinds(listed(trace, "--since", moment, "--until", "1s"))[:2] == lease[:2]


def test_an_altered_message_is_caught_with_both_versions_and_the_state(altered):
    complaint = replay(altered, status=1).stderr
    assert "recorded:  Attach(to=0, session=1, backend=99, " in complaint
    assert "replayed:  Attach(to=0, session=1, backend=1, " in complaint
    assert '"ticket": 1' in complaint


def test_the_summary_and_the_listing_go_on_past_a_divergence(trace, altered):
    assert "client 2 waited 2s" in replay(altered, status=1).stdout
    assert kinds(listed(altered, status=1)) == kinds(listed(trace))


def test_a_forged_input_breaks_an_invariant(tmp_path):
    records = scripted_records()
    index = next(i for i, r in enumerate(records) if type(getattr(r, "message", 0)) is m.Lease)
    lease = records[index]
    forged = Step(
        lease.now_us, replace(lease.message, ticket=9), [m.Checkin(lease.message.pool, 1, True)]
    )
    records.insert(index, forged)
    complaint = replay(write_trace(tmp_path / "forged", records), status=1).stderr
    assert "an invariant is broken: a backend has one owner" in complaint


def test_a_file_cut_off_replays_its_whole_records(trace):
    trace.write_bytes(trace.read_bytes() + frame(scripted_records())[:-3])
    result = replay(trace)
    assert "cut off" in result.stderr
    assert "client 2 waited 2s" in result.stdout


@pytest.mark.parametrize(("place", "cause"), [(-9, "corrupt"), (len(MAGIC), "newer")])
def test_a_damaged_or_newer_file_is_refused(trace, place, cause):
    content = bytearray(trace.read_bytes())
    content[place] ^= 1
    trace.write_bytes(content)
    assert cause in replay(trace, status=65).stderr.replace(str(trace), "")


@pytest.mark.parametrize("content", [b"", b"general:\n  port: 6432\n", bytes(range(256))])
def test_a_foreign_file_is_refused(trace, content):
    trace.write_bytes(content)
    assert "trace" in replay(trace, status=65).stderr.replace(str(trace), "")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--explain 77", "client 77 is not in this trace"),
        ("--at noon", "is not a time"),
        ("--at 1h", "after the trace ends"),
        ("--at 1999-01-01", "before the trace starts"),
        ("--client 1", "need --json"),
        ("--json --at 1s", "choose one"),
    ],
)
def test_a_senseless_option_is_refused(trace, options, cause):
    assert cause in replay(trace, *options.split(), status=2).stderr


def test_a_long_pass_reports_progress(trace, monkeypatch):
    monkeypatch.setattr(progress, "LOG_PERIOD_S", 0)
    assert "%" in replay(trace).stderr


def test_the_first_releases_trace_still_opens():
    """Never write this file again. It may diverge, but it must be read to its end."""
    result = replay(KEPT, status=None)
    assert result.exit_code in (0, 1)
    assert "client 2 waited 2s" in result.stdout
    assert kinds(listed(KEPT, status=None)).count("Lease") == 3


def test_the_first_releases_live_recording_still_opens():
    """The same promise for the daemon's short form of steps."""
    assert (
        kinds(listed(KEPT.with_name("first_release_live.trace"), status=None)).count("Lease") == 5
    )
