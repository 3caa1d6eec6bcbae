"""Reads what a lookup returned about one user."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import inf

import msgspec

from pgbaton.actors.runtime.postgres.connector import ConnectFailed
from pgbaton.actors.runtime.postgres.credentials import Credentials
from pgbaton.actors.topology.settings import User
from pgbaton.protocol.auth.passwords import Md5Hash, ScramVerifier, parse_secret
from pgbaton.protocol.session.parameters import MAX_PARAMETER_BYTES, parameter_problems, size_of

Row = dict[str, str | None]


class LookupFailed(Exception):
    """No answer about the user could be had. The message is for the log, not the client."""

    def __init__(self, message: str, connect_failure: ConnectFailed | None = None) -> None:
        super().__init__(message)
        self.connect_failure = connect_failure

    @property
    def server_is_away(self) -> bool:
        return self.connect_failure is not None and self.connect_failure.transient


@dataclass
class Account:
    secret: str = field(repr=False)
    credentials: Credentials
    valid_until: float = inf  # Seconds since the epoch.
    parameters: dict[str, str] = field(default_factory=dict)


def account_in(name: str, row: Row) -> Account | None:
    """None if the row has no secret to log in with."""
    columns: list[str] = [each for each in ("passwd", "password") if each in row] or list(row)
    if columns[:1] not in (["passwd"], ["password"]) and len(columns) != 1:
        raise LookupFailed("expected a column named passwd or password, or only one column")
    secret = row[columns[0]] or ""
    if not isinstance(parse_secret(secret), Md5Hash | ScramVerifier):
        return None
    credentials = Credentials(User(username=name, password=secret, pool_size=1))
    return Account(secret, credentials, _deadline(row.get("valuntil") or row.get("rolvaliduntil")))


def positional_account(name: str, row: Row, iterations: int) -> Account:
    """Here a plain password counts, and a user without any is still known to `trust`."""
    secret = row["passwd"] or ""
    return Account(secret, Credentials.stored(name, secret, iterations))


def _deadline(text: str | None) -> float:
    if text is None or text == "infinity":
        return inf
    if text == "-infinity" or text.endswith(" BC"):
        return -inf
    if text.find("-") > 4:  # A year past 9999, which Python cannot hold.
        return inf
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise LookupFailed("expected a timestamp in the column valuntil") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def parameters_in(text: str, inherited: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """The usable settings of a `startup_parameters` column, and why others were dropped."""
    if len(text.encode()) > MAX_PARAMETER_BYTES:
        return {}, ["auth_query_oversize"]
    try:
        found = msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        return {}, ["auth_query_invalid_json"]
    if not isinstance(found, dict):
        return {}, ["auth_query_invalid_shape"]
    texts = {name: value for name, value in found.items() if isinstance(value, str)}
    refused = dict(parameter_problems(texts))
    kept = {name.lower(): value for name, value in texts.items() if name not in refused}
    if size_of(inherited | kept) > MAX_PARAMETER_BYTES:
        return {}, ["auth_query_overlay_oversize"]
    return kept, ["auth_query_invalid_entry"] * (len(found) - len(kept))
