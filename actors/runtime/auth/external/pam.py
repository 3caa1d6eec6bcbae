"""Checks a password, and the account, with the system's PAM modules."""

import ctypes
import os
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Literal

from pgbaton.actors.runtime.auth.external.authenticator import Unavailable, missing_extra


@cache
def library() -> Any:
    try:
        import pam

        pam.PamAuthenticator()  # Loads libpam.
    except (ImportError, OSError, AttributeError) as error:
        raise missing_extra("pam", error) from None
    return pam


@cache
def start_in_folder() -> Any:
    """`pam_start` for a service file outside /etc/pam.d, which python-pam does not wrap."""
    try:
        return ctypes.CDLL("libpam.so.0").pam_start_confdir
    except (OSError, AttributeError):
        raise Unavailable("a path as the PAM service needs Linux-PAM 1.4 or later") from None


@dataclass(frozen=True)
class PamService:
    kind: ClassVar[Literal["pam", "ldap"]] = "pam"
    name: str  # Or the absolute path of its file.

    def objection(self, user: str, password: str, host: str | None) -> str | None:
        pam = library()
        checker = pam.PamAuthenticator()
        folder, name = os.path.split(self.name)
        usual_start = checker.pam_start

        def start(service: bytes, login: bytes, conversation: object, handle: object) -> int:
            if folder:
                code = start_in_folder()(service, login, conversation, os.fsencode(folder), handle)
            else:
                code = usual_start(service, login, conversation, handle)
            if code == pam.PAM_SUCCESS and host:  # For pam_access, and for the system's log.
                code = checker.pam_set_item(checker.handle, pam.PAM_RHOST, host.encode())
            return int(code)

        checker.pam_start = start
        # Setting credentials would change the pooler's own process, say its groups.
        if checker.authenticate(user, password, name, resetcreds=False):
            return None
        if checker.code in (pam.PAM_ABORT, pam.PAM_AUTHINFO_UNAVAIL, pam.PAM_MODULE_UNKNOWN):
            raise Unavailable(f'service "{self.name}": {checker.reason}')
        return str(checker.reason)
