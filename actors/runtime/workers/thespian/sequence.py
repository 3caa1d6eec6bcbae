"""Puts messages back in order: Thespian lets a new one overtake those that wait for a socket."""

from collections.abc import Iterator

GAP_LIMIT_S = 1.0


class Sequence:
    """Of one sender. A gap that lasts is a loss, which the envelopes' own sessions repair."""

    def __init__(self, first: int) -> None:
        self._next = first
        self._early: dict[int, tuple[float, bytes]] = {}

    def arrived(self, number: int, message: bytes, now_s: float) -> Iterator[bytes]:
        if number < self._next:
            yield message
            return
        self._early[number] = now_s, message
        while self._early:
            if self._next not in self._early:
                lowest = min(self._early)
                if now_s - self._early[lowest][0] < GAP_LIMIT_S:
                    return
                self._next = lowest
            self._next += 1
            yield self._early.pop(self._next - 1)[1]
