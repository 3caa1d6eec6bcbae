"""A recording by the first release, and what that release made of it. Never write either again.

It holds a pin, a timeout, the reserve, a batch, a pause, a reload and a client that was ended.
"""

import json
from pathlib import Path

import pytest

from tests.support.replaying import listed, replay

TRACE = Path(__file__).with_name("first_release_incident.trace")
RELEASED = json.loads(TRACE.with_suffix(".json").read_text())


def lines(*options):
    return replay(TRACE, *options, status=None).stdout.splitlines()


def test_the_summary_covers_the_whole_file():
    assert lines()[: len(RELEASED["summary"])] == RELEASED["summary"]


def test_the_listing_keeps_every_message_and_field():
    for line, (*concerned, message) in zip(
        listed(TRACE, status=None), RELEASED["json"], strict=True
    ):
        assert [line[key] for key in ("step", "client", "pool", "connection")] == concerned
        assert contains(line["message"], message)


def contains(today, released):
    if not isinstance(released, dict):
        return today == released
    return all(key in today and contains(today[key], value) for key, value in released.items())


@pytest.mark.parametrize("client", RELEASED["explain"])
def test_each_clients_story_is_told_to_its_end(client):
    story = RELEASED["explain"][client]
    assert lines("--explain", client)[: len(story)] == story


def test_the_timeline_draws_the_same_spans(tmp_path):
    replay(TRACE, "--html", tmp_path / "page.html", status=None)
    page = (tmp_path / "page.html").read_text()
    drawn, _ = json.JSONDecoder().raw_decode(page[page.index('{"name":') :])
    assert contains(drawn, RELEASED["chart"])


def test_a_prediction_starts_from_the_same_record():
    def recorded(report):
        return [line.rsplit(maxsplit=1)[0] for line in report if line[-1:].isdigit()]

    report = lines("--set", "pools.shop.max_db_connections=6")
    assert recorded(report) == recorded(RELEASED["set"])
