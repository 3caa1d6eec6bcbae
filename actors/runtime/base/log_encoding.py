"""Writes log entries as msgpack. Compiled code inlines the equivalents in the .pxd instead.

Each function writes at `size`, and returns the new size. The buffer may be longer than that.
"""

from collections.abc import Callable

import msgspec

Fallback = Callable[[object, bytearray, int], None]
_encode_into = msgspec.msgpack.Encoder().encode_into


def put_number(buffer: bytearray, size: int, number: int) -> int:
    _encode_into(number, buffer, size)
    return len(buffer)


def put_message(buffer: bytearray, size: int, message: object, encode_into: Fallback) -> int:
    """Compiled, `encode_into` is left only the messages that hold more than plain values."""
    encode_into(message, buffer, size)
    return len(buffer)
