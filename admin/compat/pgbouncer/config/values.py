"""PgBouncer's types. Each reader gives the value that the native key takes."""

import math
import re
from collections.abc import Callable, Mapping
from fractions import Fraction

from pgbaton.admin.compat.pgbouncer.config.syntax import Written
from pgbaton.admin.config.errors import near_miss

Value = str | int | bool | tuple[str, ...] | None  # None leaves the native key unset.
Reader = Callable[[Written], Value]

FOREVER_MS = 3650 * 86_400_000
_LARGEST_INT = 2**31 - 1
_INTEGER = re.compile(
    r"\+?(?:0x(?P<hex>[0-9a-f]{1,16})|(?P<octal>0[0-7]{0,20})|[1-9][0-9]{0,19})", re.IGNORECASE
)
_SECONDS = re.compile(r"\+?([0-9]{1,12}(\.[0-9]{0,12})?|\.[0-9]{1,12})")
_TLS_VERSIONS = ("tlsv1.0", "tlsv1.1", "tlsv1.2", "tlsv1.3")
_TLS_SETS = {name: (name,) for name in _TLS_VERSIONS} | {
    "all": _TLS_VERSIONS,
    "legacy": _TLS_VERSIONS,
    "secure": _TLS_VERSIONS[2:],
    "default": _TLS_VERSIONS[2:],
}


def _unexpected(written: Written, expected: str) -> Exception:
    problem = f"expected {expected}"
    if re.search(r"\s[;#]", written.text):
        problem += "; a comment needs a line of its own"
    elif re.fullmatch(r"[\w.,+-]{0,24}", written.text):
        problem += f', found "{written.text}"'
    return written.error(problem)


def text(written: Written) -> str | None:
    return written.text or None


def verbatim(written: Written) -> str:
    return written.text


def integer(written: Written, expected: str = "a whole number, 0 or more") -> int:
    if not (number := _INTEGER.fullmatch(written.text)):
        raise _unexpected(written, expected)
    return int(written.text, 16 if number["hex"] else 8 if number["octal"] else 10)


def decimal(written: Written, expected: str = "a decimal number, 0 or more") -> int:
    if not re.fullmatch(r"\+?[0-9]{1,20}", written.text):
        raise _unexpected(written, expected)
    return int(written.text)


def flag(written: Written) -> bool:
    return bool(integer(written, "0 or 1"))


def seconds(written: Written) -> int:
    """In milliseconds, rounded up so that a tiny limit does not turn into none."""
    if not _SECONDS.fullmatch(written.text):
        raise _unexpected(written, "a number of seconds, without a unit")
    return min(math.ceil(Fraction(written.text) * 1000), FOREVER_MS)


def seconds_or_forever(written: Written) -> int:
    return seconds(written) or FOREVER_MS


def seconds_or_instant(written: Written) -> int:
    return seconds(written) or 1


def milliseconds_as_seconds(written: Written) -> int:
    return math.ceil(integer(written) / 1000)


def zero_inherits(read: Callable[[Written], int]) -> Reader:
    return lambda written: read(written) or None


def names(written: Written) -> tuple[str, ...]:
    items = (item.strip() for item in written.text.split(","))
    return tuple(item for item in items if item)


def addresses(written: Written) -> str:
    return ",".join(names(written))


def permissions(written: Written) -> str:
    if (bits := integer(written)) > 0o777:
        raise _unexpected(written, "permissions from 0000 to 0777, with the leading 0")
    return f"{bits:04o}"


def packet_size(written: Written) -> int:
    size = integer(written)
    return 0 if size >= _LARGEST_INT else size


def log_level(written: Written) -> str | None:
    return "debug" if integer(written) else None


def check_query(written: Written) -> str:
    return "" if written.text == "<empty>" else written.text


def choice(*same: str, **renamed: str) -> Callable[[Written], str]:
    meanings = {word: word for word in same} | {
        word.replace("_", "-"): meaning for word, meaning in renamed.items()
    }
    return lambda written: meanings[_chosen(written, meanings)]


def _chosen(written: Written, choices: Mapping[str, object]) -> str:
    if (word := written.text.lower()) in choices:
        return word
    guess = near_miss(word, choices)
    listed = f"one of {', '.join(choices)}"
    raise _unexpected(written, f'{listed} (did you mean "{guess}"?)' if guess else listed)


def tls_protocols(written: Written) -> tuple[str, ...]:
    chosen = {
        version
        for word in names(written) or ("secure",)
        for version in _TLS_SETS[_chosen(written._replace(text=word), _TLS_SETS)]
    }
    return tuple(sorted(chosen))


def tls_ciphers(written: Written) -> str | None:
    word = written.text.lower()
    if word in ("", "default", "secure", "fast", "normal"):
        return None
    return "ALL:!aNULL:!eNULL" if word == "all" else written.text


def tls_curve(written: Written) -> str | None:
    return None if written.text.lower() in ("", "auto", "none") else written.text
