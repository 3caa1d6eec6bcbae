import sys

import pytest

from pgbaton.protocol.sql.scan import effects_of, may_hide_state


def lines_run(text):
    """Counts steps of Python; work inside one regular expression match is not seen."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        effects_of(text)
    finally:
        sys.settrace(previous)
    return count


@pytest.mark.parametrize("start", [b"SELECT 1; ", b"DO $do$", b"EXPLAIN "])
@pytest.mark.parametrize(
    "unit",
    [b"/*", b"(", b"set_config(", b"set_config(a,b)", b"'\n'", b"$a", b"\\'", b"execute ", b"a.;"],
)
def test_work_is_linear_in_hostile_text(start, unit):
    assert 0 < lines_run(start + unit * 800) <= 4.5 * lines_run(start + unit * 200)


def test_large_text_is_suspect_only_for_state_that_cannot_be_listed():
    assert may_hide_state(b"...; SET SESSION app.tenant = 1")
    assert may_hide_state(b"... Set_Config(")
    assert not may_hide_state(b"UPDATE t SET n = 1.5")
