"""Set PGBATON_CONVERSATIONS to a larger count for a longer search."""

import os
from functools import partial

import pytest
from hypothesis import HealthCheck, given, settings

from tests.support.conversations import SETUP, conversations, play

COUNT = int(os.environ.get("PGBATON_CONVERSATIONS", "250"))


@pytest.mark.timeout(max(120, COUNT))
@settings(
    max_examples=COUNT,
    derandomize=True,
    database=None,
    deadline=None,
    report_multiple_bugs=False,
    suppress_health_check=[HealthCheck.too_slow],
)
@given(conversation=conversations())
def test_no_conversation_tells_the_pooler_from_postgres(rig, conversation):
    rig.compare(partial(play, conversation), SETUP, stages=["contended"])
