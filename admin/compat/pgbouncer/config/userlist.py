"""userlist.txt: a quoted name and a quoted secret on each line."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pgbaton.admin.config.errors import ConfigProblem

_MAX_NAME_BYTES = 127
_FIELD = r'"((?:[^"]|"")*+)"'
_USER = re.compile(rf"{_FIELD}\s*{_FIELD}")


class Listed(NamedTuple):
    line: int
    name: str
    secret: str


def parse_userlist(text: str) -> Iterator[Listed]:
    """Raises ConfigProblem at a line where PgBouncer would stop, leaving out the users below it.

    A `#` heading is let through: tutorials show one, and no list that PgBouncer uses has it.
    """
    stop, in_heading = None, True
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line[0] == ";" or (line[0] == "#" and in_heading):
            continue
        if line[0] == "#":
            stop = stop or number
            continue
        if stop is not None:
            raise ConfigProblem(
                "PgBouncer ignores every user below a # line; start it with ;", stop
            )
        if not (user := _USER.match(line)):
            raise ConfigProblem('expected "name" "secret", both in plain double quotes', number)
        name, secret = (field.replace('""', '"') for field in user.groups())
        if not 1 <= len(name.encode()) <= _MAX_NAME_BYTES:
            raise ConfigProblem(f"expected a name of 1 to {_MAX_NAME_BYTES} bytes", number)
        in_heading = False
        yield Listed(number, name, secret)
