"""Turns a file into text, whichever editor saved it."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from pgbaton.admin.config.errors import ConfigProblem

MAX_FILE_SIZE = 8 << 20

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffe\uffff]")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise ConfigProblem(f"cannot read the file: {error.strerror}") from None
    except UnicodeEncodeError:
        raise ConfigProblem("cannot read the file: its name needs a UTF-8 locale") from None
    if len(data) > MAX_FILE_SIZE:
        raise ConfigProblem(f"the file is larger than {MAX_FILE_SIZE >> 20} MB")
    text = re.sub("\r\n?", "\n", _decode(data).lstrip("\ufeff"))
    if control := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise ConfigProblem("found a control character; expected a plain text file", line)
    return text


def read_named_file(path: Path) -> str:
    """For a file that a config names. Opening a pipe could hang a reload."""
    with suppress(OSError):
        if path.is_fifo():
            raise ConfigProblem("cannot read the file: it is a pipe")
    return read_text(path)


def _decode(data: bytes) -> str:
    encoding = _encoding_of(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ConfigProblem(f"not valid {encoding.upper()}; save the file as UTF-8", line) from None


def _encoding_of(data: bytes) -> str:
    for marks, encoding in _MARKED_ENCODINGS:
        if data.startswith(marks):
            return encoding
    # Unmarked UTF-16 shows in the zero half of its first character, which is ASCII.
    if data[:2].count(0) == 1:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
