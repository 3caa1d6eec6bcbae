"""Names for the errors whose text depends on the dialect."""

from typing import Literal

Cause = Literal[
    "max_connections",
    "max_db_client_connections",
    "max_user_client_connections",
    "query_timeout",
    "idle_transaction_timeout",
    "transaction_timeout",
    "client_idle_timeout",
    "client_login_timeout",
    "no_user_name",
    "tls_required",
    "hba_rejects",
    "hba_has_no_rule",
    "wrong_password",
    "wrong_proof",
    "empty_password",
    "trust",
    "cert",
    "peer",
    "pam",
    "ldap",
    "lookup_failed",
    "no_forced_role",
    "no_such_database",
    "stopping",
    "pool_removed",
]
