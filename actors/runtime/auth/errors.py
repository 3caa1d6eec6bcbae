"""How a login is turned away."""

from pgbaton.protocol import wire
from pgbaton.protocol.causes import Cause


class LoginRefused(wire.ProtocolError):
    """`kind` is what it is counted as."""

    def __init__(self, message: str, sqlstate: str, kind: str, cause: Cause | None = None) -> None:
        super().__init__(message, sqlstate, cause)
        self.kind = kind


def wrong_password(user: str, cause: Cause = "wrong_password") -> LoginRefused:
    text = f'password authentication failed for user "{user}"'
    return LoginRefused(text, "28P01", "authentication", cause)
