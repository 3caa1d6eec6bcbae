"""A trace's times, as people type and read them."""

import re
from datetime import UTC, datetime, timedelta

_UNITS_US = {"us": 1, "ms": 1000, "s": 1_000_000, "m": 60_000_000, "h": 3_600_000_000}
_OFFSET = re.compile(r"\+?(\d{1,12}(?:\.\d+)?) ?(us|ms|s|m|h)?")
_EPOCH = datetime.fromtimestamp(0, UTC)


class OptionError(Exception):
    """An option makes no sense, or none for this trace."""


class TraceClock:
    def __init__(self, start_us: int, wall_us: int) -> None:
        self.start_us = start_us
        self._wall_us = wall_us

    def parse(self, text: str) -> int:
        """The monotonic time meant by an offset from the start, or by a date and time."""
        if match := _OFFSET.fullmatch(text.strip()):
            return self.start_us + round(float(match[1]) * _UNITS_US[match[2] or "ms"])
        try:
            moment = datetime.fromisoformat(text.strip())
        except ValueError:
            raise OptionError(
                f'"{text}" is not a time: give an offset from the start, such as 1.5s or 250ms,'
                " or a date and time, such as 2026-03-01T12:00:05Z"
            ) from None
        since_epoch = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
        return since_epoch // timedelta(microseconds=1) - self._wall_us + self.start_us

    def offset(self, now_us: int) -> str:
        """Exact, so that it can be given back to `--at`."""
        return f"{(now_us - self.start_us) / 1e6:+.6f}s"

    def wall(self, now_us: int) -> str:
        try:
            moment = _EPOCH + timedelta(microseconds=self._wall_us + now_us - self.start_us)
        except OverflowError:
            return "an impossible date"
        return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")
