"""What PostgreSQL itself says its backends are doing."""

from tests.support.frontend import query
from tests.support.waiting import wait_until

LONG_QUERY = "SELECT pg_sleep(100)"


def backends(observer, condition):
    return int(observer.value(f"SELECT count(*) FROM pg_stat_activity WHERE {condition}"))


def wait_for_event(observer, pid, event):
    condition = f"pid = {pid} AND wait_event = '{event}'"
    wait_until(lambda: backends(observer, condition), condition)


def start_long_query(observer, client):
    """In a pool of one: returns the backend's pid once it is running the query."""
    pid = client.backend_pid()
    client.send(query(LONG_QUERY))
    wait_for_event(observer, pid, "PgSleep")
    return pid


def terminate(observer, pid):
    observer.must(f"SELECT pg_terminate_backend({pid})")
    wait_until(lambda: not backends(observer, f"pid = {pid}"), "the backend to exit")


def enqueue(client, holder, *messages):
    """Send a request that must wait for `holder`, whose round trip shows the pooler has read it."""
    client.send(*messages)
    holder.must("SELECT 1")
