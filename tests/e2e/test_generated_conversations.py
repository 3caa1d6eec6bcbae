"""Set PGBATON_CONVERSATIONS to a larger count for a longer search."""

import os
from functools import partial

import pytest
from hypothesis import HealthCheck, given, settings

from tests.support.console import Operator
from tests.support.conversations import SETUP, conversations, play

COUNT = int(os.environ.get("PGBATON_CONVERSATIONS", "250"))


@settings(
    max_examples=COUNT,
    derandomize=True,
    database=None,
    deadline=None,
    report_multiple_bugs=False,
    suppress_health_check=[HealthCheck.too_slow],
)
@given(conversation=conversations())
def compare_many(rig, conversation):
    rig.compare(partial(play, conversation), SETUP, stages=["contended", "batched"])


@pytest.mark.timeout(max(120, COUNT))
def test_no_conversation_tells_the_pooler_from_postgres(rig, shared_pooler):
    compare_many(rig)
    with Operator(shared_pooler) as operator:
        (row,) = operator.show("BATCHING", database="batched")
    assert int(row["statements"]) > 2 * int(row["batches"]), "only the companions were batched"
