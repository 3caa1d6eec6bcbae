"""Reduces SQL to its fingerprint: the same for statements that differ only in constants."""

TEXT_LIMIT = 8192
_scratch = bytearray(TEXT_LIMIT)


def _is_in_name(byte: int) -> bool:
    return 97 <= byte | 32 <= 122 or 48 <= byte <= 57 or byte in (95, 36) or byte >= 128


def _after(data: bytes, position: int, end: int, byte: int) -> int:
    view = data
    while position < end and view[position] != byte:
        position += 1
    return position + 1


def _after_comment(data: bytes, position: int, end: int) -> int:
    """Beyond `end` for one that is nested or unfinished."""
    if data[position] == 45:
        while position < end and data[position] not in (10, 13):
            position += 1
        return position
    position += 2
    while position + 1 < end and not (data[position] == 47 and data[position + 1] == 42):
        if data[position] == 42 and data[position + 1] == 47:
            return position + 2
        position += 1
    return end + 1


def fingerprint_of_text(data: bytes, position: int, end: int) -> bytes | None:
    """Strings become '', numbers 0 and comments a space. All other tokens stay.

    None for long text, and where settings or dollar quotes decide where a string ends.
    """
    end = min(end, len(data))
    if end - position > TEXT_LIMIT or _after(data, position, end, 92) <= end:
        return None
    view, fingerprint = data, _scratch
    size = 0
    while position < end:
        byte = view[position]
        following = view[position + 1] if position + 1 < end else 0
        stop = position + 1
        if byte == 39:
            position = _after(data, stop, end, 39)
            if position <= end:
                fingerprint[size] = fingerprint[size + 1] = 39
                size += 2
            continue
        if (byte == 45 and following == 45) or (byte == 47 and following == 42):
            position = _after_comment(data, position, end)
            fingerprint[size] = 32
            size += 1
            continue
        if 48 <= byte <= 57:
            while position < end and 48 <= view[position] <= 57:
                position += 1
            fingerprint[size] = 48
            size += 1
            continue
        if byte == 34:
            stop = _after(data, stop, end, 34)
            if stop > end:
                return None
        elif _is_in_name(byte):
            while stop < end and _is_in_name(view[stop]):
                if view[stop] == 36:
                    return None
                stop += 1
            if byte == 36 and not 48 <= following <= 57:
                return None
        while position < stop:
            fingerprint[size] = view[position]
            size += 1
            position += 1
    return bytes(fingerprint[:size]) if position == end else None
