"""SASLprep (RFC 4013) as PostgreSQL and libpq do it, since their keys must equal ours.

They depart from common libraries: a zero-width space becomes a space rather than nothing, and
characters are judged before normalization rather than after.
"""

import stringprep
import unicodedata
from itertools import groupby

_PROHIBITED = (
    stringprep.in_table_a1,
    stringprep.in_table_c21_c22,
    stringprep.in_table_c3,
    stringprep.in_table_c4,
    stringprep.in_table_c5,
    stringprep.in_table_c6,
    stringprep.in_table_c7,
    stringprep.in_table_c8,
    stringprep.in_table_c9,
)


def prepared(password: str) -> str:
    """A password that SASLprep rejects is used as it is."""
    if password.isascii():
        return password
    distinct = set(password)
    mapping = {ord(each): "" for each in distinct if stringprep.in_table_b1(each)}
    mapping |= {ord(each): " " for each in distinct if stringprep.in_table_c12(each)}
    mapped = password.translate(mapping)
    return _normalized(mapped) if mapped and _is_allowed(mapped) else password


def _is_allowed(text: str) -> bool:
    distinct = set(text)
    if any(any(map(table, distinct)) for table in _PROHIBITED):
        return False
    right_to_left, left_to_right = stringprep.in_table_d1, stringprep.in_table_d2
    return not any(map(right_to_left, distinct)) or (
        right_to_left(text[0]) and right_to_left(text[-1]) and not any(map(left_to_right, distinct))
    )


def _normalized(text: str) -> str:
    # Python orders combining marks in quadratic time while it holds the GIL, so we sort them first.
    decomposed = "".join([unicodedata.normalize("NFKD", each) for each in text])
    runs = groupby(decomposed, key=lambda each: unicodedata.combining(each) > 0)
    ordered = "".join(["".join(sorted(run, key=unicodedata.combining)) for _, run in runs])
    return unicodedata.normalize("NFC", ordered)
