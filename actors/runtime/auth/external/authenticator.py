"""What PAM and LDAP have in common."""

from typing import ClassVar, Literal, Protocol


class Unavailable(Exception):
    """The authenticator could not say whether the password is right."""


class ExternalAuthenticator(Protocol):
    kind: ClassVar[Literal["pam", "ldap"]]  # Also the name of its extra.

    def objection(self, user: str, password: str, host: str | None) -> str | None:
        """Why the login is refused, or None. Blocks, and may raise Unavailable."""


def missing_extra(kind: str, error: Exception) -> Unavailable:
    return Unavailable(
        f"{kind.upper()} logins need pgbaton's `{kind}` extra; "
        f"in its source folder run: pip install '.[{kind}]' ({error})"
    )
