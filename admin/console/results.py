"""Columns and rows of console results, in the text and binary wire formats."""

import struct
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from pgbaton.protocol import wire

Value = str | int | Decimal | None
Row = Sequence[Value]

TEXT, INT4, INT8, NUMERIC, BYTEA = 25, 23, 20, 1700, 17
_TYPE_OF_MARK = {"": NUMERIC, "t": TEXT, "i": INT4, "l": INT8, "b": BYTEA}
_INTEGER_SIZES = {INT4: 4, INT8: 8}
_NEGATIVE = 0x4000


class Column(NamedTuple):
    name: str
    oid: int


def columns(spelling: str) -> tuple[Column, ...]:
    """In `name:t other` a bare name is numeric, `:t` text, `:i` int4, `:l` int8, `:b` bytea."""
    parts = (word.partition(":") for word in spelling.split())
    return tuple(Column(name, _TYPE_OF_MARK[mark]) for name, _, mark in parts)


def row_description(shape: Sequence[Column], binary: Sequence[bool]) -> bytes:
    fields = (
        name.encode() + struct.pack("!xihihih", 0, 0, oid, _INTEGER_SIZES.get(oid, -1), -1, form)
        for (name, oid), form in zip(shape, binary, strict=True)
    )
    return wire.message(b"T", len(shape).to_bytes(2) + b"".join(fields))


def data_row(shape: Sequence[Column], binary: Sequence[bool], row: Row) -> bytes:
    parts = [len(shape).to_bytes(2)]
    for column, form, value in zip(shape, binary, row, strict=True):
        if value is None:
            parts.append(wire.int32(-1))
        else:
            data = _encode(value, column.oid, form)
            parts += (wire.int32(len(data)), data)
    return wire.message(b"D", b"".join(parts))


def _encode(value: str | int | Decimal, oid: int, binary: bool) -> bytes:
    if size := _INTEGER_SIZES.get(oid):
        # Settings have no upper bound, and one huge value must not make a report unreadable.
        value = min(int(value), (1 << size * 8 - 1) - 1)
        if binary:
            return value.to_bytes(size, signed=True)
    if binary and oid == NUMERIC:
        return _binary_numeric(Decimal(value))
    return str(value).encode(errors="replace")


def _binary_numeric(value: Decimal) -> bytes:
    """Digits in base 10,000, grouped outwards from the decimal point."""
    whole, _, fraction = format(value.copy_abs(), "f").partition(".")
    whole = whole.zfill(len(whole) + -len(whole) % 4)
    text = whole + fraction + "0" * (-len(fraction) % 4)
    digits = [int(text[start : start + 4]) for start in range(0, len(text), 4)]
    head = (len(digits), len(whole) // 4 - 1, _NEGATIVE if value < 0 else 0, len(fraction))
    return struct.pack(f"!{4 + len(digits)}h", *head, *digits)
