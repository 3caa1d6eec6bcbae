"""How a target reads its input: as pieces, most of which get a correct length prefix.

Without that, nearly every mutation would stop at the first length check.
"""

from tests.support.frontend import message

SEPARATOR = b"\xfe\xfd"
RAW = b"!"


def pieces(data, count=0):
    """At least `count` of them."""
    found = data.split(SEPARATOR)
    return found + [b""] * (count - len(found))


def joined(*parts):
    return SEPARATOR.join(parts)


def framed(piece):
    """A type byte and a body become a message. What follows `RAW` is left as it is."""
    if piece[:1] in (RAW, b""):
        return piece[1:]
    return piece[:1] + message("?", piece[1:])[1:]


def split_messages(stream):
    """Each whole message as (type, body), and the bytes left over."""
    found = []
    while len(stream) >= 5 and 5 <= (size := 1 + int.from_bytes(stream[1:5])) <= len(stream):
        found.append((stream[:1], stream[5:size]))
        stream = stream[size:]
    return found, stream


def script(*messages):
    """The input that `framed` turns back into these messages."""
    return joined(*(kind + body for kind, body in split_messages(b"".join(messages))[0]))


def assert_whole_messages(stream):
    assert not split_messages(stream)[1], f"not whole messages: {stream!r}"
