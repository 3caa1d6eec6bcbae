"""Size-prefixed frames on a stream between two of our own processes."""

FRAME_LIMIT = 256 << 20


def framed(body: bytes) -> bytes:
    return len(body).to_bytes(4) + body


class Frames:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[bytes]:
        """The frames that `data` completes."""
        self._buffer += data
        found = []
        while len(self._buffer) >= 4:
            size = int.from_bytes(self._buffer[:4])
            if size > FRAME_LIMIT:
                raise ConnectionError(f"a frame of {size} bytes is over the limit")
            if len(self._buffer) < 4 + size:
                break
            found.append(bytes(self._buffer[4 : 4 + size]))
            del self._buffer[: 4 + size]
        return found
