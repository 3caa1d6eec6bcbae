"""Which settings may be put in a backend's startup packet."""

import re
from collections.abc import Iterator

# PostgreSQL reads a startup packet of 10,000 bytes; the rest is for the user and the database.
MAX_PARAMETER_BYTES = 9488
_NAME = re.compile("[A-Za-z_][A-Za-z0-9_.]*")
_RESERVED = ("user", "database", "replication", "options", "role", "session_authorization")


def parameter_problems(parameters: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Each name that cannot be used, with the reason."""
    spellings: dict[str, str] = {}
    for name, value in parameters.items():
        folded = name.lower()
        if not _NAME.fullmatch(name):
            yield name, "expected a setting's name: letters, digits, _ and dots"
        elif folded in _RESERVED or folded.startswith("_pq_."):
            yield name, "is part of the login and cannot be set here"
        elif spellings.setdefault(folded, name) != name:
            yield name, f'is the same setting as "{spellings[folded]}"'
        elif "\0" in value:
            yield name, "expected a value without a NUL character"


def size_of(parameters: dict[str, str]) -> int:
    return sum(len(name) + len(value.encode()) + 2 for name, value in parameters.items())
