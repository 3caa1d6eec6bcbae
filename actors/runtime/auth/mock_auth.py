"""Hides unknown names among the real users, whose challenges differ with their secrets."""

from collections import Counter
from collections.abc import Iterable

from pgbaton.actors.runtime.postgres.credentials import Challenge, Credentials, keyed_bytes

_SAMPLE_SIZE = 4096
_DRAW_BYTES = 4


class MockAuth:
    def __init__(self, iterations: int, users: Iterable[Credentials] = ()) -> None:
        self.iterations = iterations  # For as long as it has nobody to imitate.
        self._sample: dict[str, Challenge] = {}
        self._counts: Counter[Challenge] = Counter()
        for credentials in users:
            if len(self._sample) == _SAMPLE_SIZE:
                break
            self.add(credentials)

    def add(self, credentials: Credentials) -> None:
        name = credentials.username
        if before := self._sample.pop(name, None):
            self._counts -= Counter([before])
        if credentials.has_secret and len(self._sample) < _SAMPLE_SIZE:
            self._sample[name] = credentials.challenge
            self._counts[credentials.challenge] += 1

    def challenge_for(self, name: str) -> Challenge:
        """The same each time for one name, and each kind as often as among the real users."""
        draw = int.from_bytes(keyed_bytes(b"challenge", name, _DRAW_BYTES))
        place = draw * len(self._sample) >> 8 * _DRAW_BYTES
        for challenge, count in sorted(self._counts.items()):
            if (place := place - count) < 0:
                return challenge
        return Challenge(iterations=self.iterations)

    def hide(self, name: str, credentials: Credentials | None = None) -> Credentials:
        """What to check `name` against. A user without a password needs hiding too."""
        credentials = credentials or Credentials.of_nobody(name)
        if not credentials.has_secret:
            credentials.imitate = self.challenge_for(name)
        return credentials
