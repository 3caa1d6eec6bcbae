"""PgBouncer's layout of a cancel key, which tells a group of poolers whose client it is.

Of the eight bytes, the second and third hold the peer id, low byte first, and the last two bits
count the hops that a request may still make.
"""

KEY_SIZE = 8
_ALL_HOPS = 0b11


def stamped(key: bytes, peer_id: int) -> bytes:
    """A fresh key as that peer hands it out. Unchanged for 0, which is no peer."""
    if not peer_id:
        return key
    return with_all_hops(key[:1] + peer_id.to_bytes(2, "little") + key[3:KEY_SIZE])


def owner_of(key: bytes) -> int | None:
    return int.from_bytes(key[1:3], "little") if len(key) == KEY_SIZE else None


def with_all_hops(key: bytes) -> bytes:
    return key[:-1] + bytes([key[-1] | _ALL_HOPS])


def after_a_hop(key: bytes) -> bytes | None:
    """None if it has none left."""
    return key[:-1] + bytes([key[-1] - 1]) if key[-1] & _ALL_HOPS else None
