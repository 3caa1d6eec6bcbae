"""Checks of errors and log lines in PgBouncer's wording."""

import re

from tests.support.pooler import USER
from tests.support.waiting import wait_until

HEADING = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3} \S+ \[\d+\] "


def fatal(text, sqlstate="08P01"):
    return {"S": "FATAL", "C": sqlstate, "M": text}


def logged(running, pattern):
    """Waits for a line that, after its time and process id, matches."""
    line = re.compile(f"^{HEADING}{pattern}$", re.MULTILINE)
    return wait_until(lambda: line.search(running.log), pattern)


def named(client, database, user=USER):
    return rf"C-0x[0-9a-f]+: {database}/{user}@127\.0\.0\.1:{client.socket.getsockname()[1]}"


def assert_dropped(running, client, who, text):
    assert client.read_until_closed().error == fatal(text)
    assert_logged_as_dropped(running, who, text)


def assert_logged_as_dropped(running, who, text):
    logged(running, f"WARNING {who} pooler error: {re.escape(text)}")
    logged(running, rf"LOG {who} closing because: {re.escape(text)} \(age=\d+s\)")
