import json
from pathlib import Path

import pytest

from pgbaton.actors import messages as m
from pgbaton.actors.runtime.trace.format import Step
from pgbaton.actors.runtime.trace.reader import TraceReader, message_types
from pgbaton.actors.runtime.trace.snapshot import capture, restore
from pgbaton.actors.runtime.trace.stored_names import stored_name
from pgbaton.actors.runtime.trace.writer import RotatingWriter
from tests.support.simulation.chaos import run_seed
from tests.support.waiting import wait_until

RELEASED = json.loads(Path(__file__).with_name("released_messages.json").read_text())


def test_messages_only_ever_gain_fields_with_defaults():
    today = {kind.__struct_config__.tag: kind for kind in message_types()}
    for name, fields in RELEASED.items():
        names, defaults = today[name].__struct_fields__, today[name].__struct_defaults__
        assert [stored_name(name) for name in names[: len(fields)]] == fields
        assert len(names) - len(defaults) <= len(fields)


def test_a_restored_actor_has_the_same_state():
    actors = [a for address, a in run_seed(5).network.actors.items() if address != m.RUNTIME]
    for actor in actors:
        assert capture(restore(capture(actor))) == capture(actor)


def test_a_failing_seed_names_a_trace_that_holds_the_run():
    def break_at_first_lease(now_us, message, outputs):
        assert not isinstance(message, m.Lease)

    with pytest.raises(AssertionError) as failure:
        run_seed(3, break_at_first_lease)
    path = Path(failure.value.__notes__[-1].split()[-1])
    assert any(isinstance(r, Step) and isinstance(r.message, m.Lease) for r in TraceReader(path))
    path.unlink()
    path.parent.rmdir()


def test_a_failing_disk_stops_the_recording_and_says_why(tmp_path, caplog):
    writer = RotatingWriter(tmp_path / "t", 2)
    (tmp_path / "t.2").mkdir()
    writer.write(b"next", in_new_file=True)
    wait_until(lambda: "Stopped recording" in caplog.text)
    writer.write(b"more")
    writer.close()
    assert writer.failure == "File exists"
