"""The errors that clients get when no backend can be had."""

from pgbaton.actors.messages import FailureCause
from pgbaton.actors.runtime.leases.custody import CANCELLED

_NO_CONNECTION = (
    "Could not get a database connection from the pool. All servers may be busy or down. "
    "Error details: {}. Please try again later."
)
_DETAILS = {
    "wait_timeout": "Timeout occurred while waiting free connection from pool (query_wait_timeout)",
    "exhausted": "{}",
    "connect_timeout": "Timeout occurred while creating a new connection to postgresql "
    "(postgresql_login_timeout): {}",
    "connect_failed": "Error occurred while creating a new connection to postgresql "
    "(postgresql_login_error): {}",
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
        text += f"; the last attempt to connect failed: {detail}"
    return "53300", _NO_CONNECTION.format(text)
