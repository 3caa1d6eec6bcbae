"""Changes the account that the process runs as."""

import os
import pwd
import sys

from pgbaton.actors.runtime.io.listeners import StartError


def become(name: str) -> None:
    """For good, with that user's groups. Being that user already needs no privilege."""
    try:
        account = pwd.getpwnam(name)
    except (KeyError, ValueError):
        raise StartError(f'cannot run as "{name}": there is no such user') from None
    if os.getresuid() == (account.pw_uid,) * 3:
        return
    try:
        os.initgroups(name, account.pw_gid)
        os.setgid(account.pw_gid)
        os.setuid(account.pw_uid)
    except OSError as error:
        raise StartError(f'cannot run as "{name}": {error.strerror}; start as root') from None
    # Otherwise the first late import, worker or upgrade would fail, far from the cause.
    for path in (sys.executable, os.__file__, __file__):
        if not os.access(path, os.R_OK):
            place = os.path.realpath(path)
            raise StartError(f'cannot run as "{name}", who may not read {place}')
