"""What reading SQL as bytes must know of the client's encoding."""

import re

_SHIFT_JIS = re.compile(rb"[\x81-\x9f\xe0-\xfc].", re.DOTALL)
_DOUBLE_BYTE = re.compile(rb"[\x81-\xfe].", re.DOTALL)
# In these, the second byte of a character may be that of a backslash.
_PAIRS = {
    b"SJIS": _SHIFT_JIS,
    b"SHIFT_JIS_2004": _SHIFT_JIS,
    b"GBK": _DOUBLE_BYTE,
    b"GB18030": _DOUBLE_BYTE,
    b"BIG5": _DOUBLE_BYTE,
}
_CODECS = {
    b"UTF8": "utf-8",
    b"SQL_ASCII": "utf-8",
    b"SJIS": "cp932",
    b"SHIFT_JIS_2004": "shift_jis_2004",
    b"GBK": "gbk",
    b"GB18030": "gb18030",
    b"BIG5": "big5",
    b"UHC": "cp949",
    b"JOHAB": "johab",
    b"EUC_CN": "gb2312",
    b"EUC_JP": "euc_jp",
    b"EUC_JIS_2004": "euc_jis_2004",
    b"EUC_KR": "euc_kr",
}
_DOUBTFUL_BACKSLASH = re.compile(rb"[\x81-\xfe]\\")


def without_false_backslashes(sql: bytes, encoding: bytes) -> bytes:
    """Of the same length, with a letter wherever a character only ends like a backslash."""
    pairs = _PAIRS.get(encoding)
    return pairs.sub(lambda pair: pair[0].replace(b"\\", b"\xff"), sql) if pairs else sql


def possible_texts(sql: bytes) -> list[bytes]:
    """`sql`, then each other way in which some client encoding would have it read."""
    encodings = (b"SJIS", b"GBK") if _DOUBTFUL_BACKSLASH.search(sql) else ()
    return list(dict.fromkeys([sql, *(without_false_backslashes(sql, e) for e in encodings)]))


def character_count(text: bytes, encoding: bytes) -> int:
    return len(text.decode(_CODECS.get(encoding, "latin-1"), errors="replace"))
