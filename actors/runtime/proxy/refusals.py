"""The errors that clients get when no backend can be had. The cause comes first."""

from pgbaton.actors.messages import FailureCause

CANCELLED = ("57014", "canceling statement due to user request")
_NO_CONNECTION = "{}. Could not get a database connection from the pool; please try again later."
_DETAILS = {
    "wait_timeout": "timed out waiting for a free backend (query_wait_timeout)",
    "exhausted": "{}",
    "connect_timeout": "{} (postgresql_login_timeout)",
    "connect_failed": "{} (postgresql_login_error)",
}


def refusal(cause: FailureCause, detail: str, sqlstate: str = "") -> tuple[str, str]:
    """The SQLSTATE and the text."""
    if cause == "cancelled":
        return CANCELLED
    if cause == "login_refused":
        return sqlstate, detail
    if cause == "login_failing":
        text = f"server login has been failing, cached error: {detail} (server_login_retry)"
        return "08P01", text
    text = _DETAILS[cause].format(detail)
    if cause == "wait_timeout" and detail:
        text = f"{detail}; {text}"
    return "53300", _NO_CONNECTION.format(text)
