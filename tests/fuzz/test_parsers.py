"""The fuzz targets as seeded properties."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.fuzz.inputs import RAW, SEPARATOR
from tests.fuzz.targets import TARGETS

AWKWARD = [b"", b"\0", b"\xff", b"\xff" * 4, b"\x7f\xff\xff\xff", SEPARATOR, SEPARATOR + RAW]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 1 << 16),
        st.sampled_from([0, 1, 2, 4, 16, 1 << 16]),
        st.sampled_from(AWKWARD) | st.binary(max_size=8),
    ),
    max_size=4,
)


@pytest.mark.parametrize("name", TARGETS)
@settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
@given(choice=st.integers(0, 255), edits=EDITS)
def test_damaged_input_is_parsed_or_refused(name, choice, edits):
    target = TARGETS[name]
    data = target.seeds[choice % len(target.seeds)]
    for position, removed, inserted in edits:
        position %= len(data) + 1
        data = data[:position] + inserted + data[position + removed :]
    target.run(data)
