"""Slicing and searching bytes. Compiled code inlines the equivalents in the .pxd instead."""

import struct

_INT32 = struct.Struct("!i")


def piece(data: bytes, start: int, end: int) -> bytes:
    """Neither bound is negative."""
    return data[start:end]


def int32_at(data: bytes, start: int) -> int:
    return int(_INT32.unpack_from(data, start)[0])


def find_byte(data: bytes, byte: int, start: int, end: int) -> int:
    """-1 if there is none."""
    return data.find(byte, start, end)


def find_nul(data: bytes, start: int, end: int) -> int:
    return find_byte(data, 0, start, end)


def renamed(
    data: bytes, start: int, end: int, name_start: int, name_end: int, name: bytes
) -> bytes:
    """The message, or the head of one, at `start`, with another name and its length to match."""
    length = int.from_bytes(data[start + 1 : start + 5]) + len(name) - (name_end - name_start)
    head = data[start : start + 1] + length.to_bytes(4)
    return b"".join((head, data[start + 5 : name_start], name, data[name_end:end]))
