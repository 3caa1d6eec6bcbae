"""PgBouncer's words for errors, and for the reasons that connections close."""

from pgbaton.actors import reasons
from pgbaton.actors.messages import RefuseRequest
from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.proxy.dialect import ClientInfo, Dialect, Refusal
from pgbaton.actors.runtime.proxy.refusals import refusal
from pgbaton.protocol import wire
from pgbaton.protocol.causes import Cause

SQLSTATE = "08P01"
WRONG_SECRET = "server login failed: wrong password type"

ERRORS: dict[Cause, str] = {
    "max_connections": "no more connections allowed (max_client_conn)",
    "max_db_client_connections": "client connections exceeded (max_db_client_connections)",
    "max_user_client_connections": "client connections exceeded (max_user_client_connections)",
    "query_timeout": "query timeout",
    "idle_transaction_timeout": "idle transaction timeout",
    "transaction_timeout": "transaction timeout",
    "client_idle_timeout": "client_idle_timeout",
    "client_login_timeout": "client_login_timeout",
    "no_user_name": "no username supplied",
    "tls_required": "SSL required",
    "hba_rejects": "login rejected",
    "hba_has_no_rule": "no authentication method is found",
    "wrong_password": "password authentication failed",
    "wrong_proof": "SASL authentication failed",
    "empty_password": "empty password returned by client",
    "trust": '"trust" authentication failed',
    "cert": "certificate authentication failed",
    "peer": "unix socket login rejected",
    "pam": "PAM authentication failed",
    "ldap": "LDAP authentication failed",
    "lookup_failed": "bouncer config error",
    "no_forced_role": "bouncer config error",
    "stopping": "pooler is shutting down",
    "pool_removed": "database removed",
}
REASONS = {
    reasons.CLIENT_CLOSED: "client close request",
    reasons.CLIENT_VANISHED: "client unexpected eof",
    reasons.SHUTDOWN: "server shutting down",
    reasons.POOL_REMOVED: "database removed",
    reasons.OUTDATED: "database configuration changed",
    reasons.SERVER_CLOSED: "server conn crashed?",
    reasons.STOPPING: "pooler is shutting down",
    reasons.RECONNECTING: "database configuration changed",
    reasons.OBSOLETE: "obsolete connection",
    reasons.RETIRED: "database removed",
    reasons.SHRUNK: "too many servers in the pool",
    reasons.LIFETIME_OVER: "server lifetime over",
    reasons.USED_UP: "server lifetime over",
    reasons.OVERFLOW_OVER: "too many servers in the pool",
    reasons.IDLE_TOO_LONG: "server idle timeout",
    reasons.EVICTED: "evicted",
    reasons.YIELDED: "evicted",
}
_FAULTS = {
    "network": "connect failed",
    "tls": "connect failed",
    "dns": "server DNS lookup failed",
    "server": "login failed",
    "secret": "failed to answer authreq",
}


def reason_for(failure: ConnectFailed) -> str:
    return "connect timeout" if failure.timed_out else _FAULTS[failure.fault.source]


class PgbouncerErrors(Dialect):
    """An error that PgBouncer does not have keeps its native code and text."""

    def error(self, sqlstate: str, text: str, cause: Cause | None) -> tuple[str, str]:
        own = ERRORS.get(cause, text) if cause else REASONS.get(text)
        return (SQLSTATE, own) if own else (sqlstate, text)

    def fatal(self, sqlstate: str, text: str) -> bytes:
        words = text.replace("\0", " ").encode(errors="replace")
        return wire.error_from_fields({b"S": b"FATAL", b"C": sqlstate.encode(), b"M": words})

    def refusal(self, client: ClientInfo, refused: RefuseRequest) -> Refusal:
        native = Refusal(*refusal(refused.cause, refused.detail, refused.sqlstate))
        failure = client.pool.last_failure
        if refused.cause == "cancelled":
            return native
        if refused.cause in ("login_failing", "login_refused"):
            sqlstate = SQLSTATE if native.text == WRONG_SECRET else native.sqlstate
            return Refusal(sqlstate, native.text, is_fatal=True)
        if failure is None or refused.cause in ("wait_timeout", "exhausted"):
            return Refusal(SQLSTATE, "query_wait_timeout", is_fatal=True)
        return Refusal(*self.login_error(failure), is_fatal=True)

    def login_error(self, failure: ConnectFailed) -> tuple[str, str]:
        sqlstate = failure.sqlstate if failure.fault.source == "server" else ""
        return sqlstate or SQLSTATE, self.failure_text(failure)

    def lookup_error(self, failure: ConnectFailed) -> tuple[str, str]:
        return refusal("login_failing", self.failure_text(failure))

    def failure_text(self, failure: ConnectFailed) -> str:
        if failure.fault.source == "secret":
            return WRONG_SECRET
        return failure.fault.text or reason_for(failure)
