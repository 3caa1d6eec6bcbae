"""The state that a backend has before its first client, and must have again before each one."""

from msgspec import Struct

from pgbaton.protocol.session_state import UNKNOWN_SETTINGS
from pgbaton.protocol.values import Values, shared


class Baseline(Struct, frozen=True):
    """Records of a client's or a backend's settings leave out what equals this."""

    settings: dict[bytes, bytes] = {}
    pins: tuple[str, ...] = ()  # The kinds of object that exist, and are no client's.

    def under(self, own: Values) -> Values:
        """All that is set on a backend with `own` settings."""
        return shared(self.settings | own.items) if self.settings else own

    def after_reset(self, own: Values) -> Values:
        """The record of a backend that has only `own`, and so may lack the baseline."""
        return UNKNOWN_SETTINGS if self.settings else own

    def split(self, found: Values, startup: Values) -> tuple[Values, Values]:
        """Of the settings `found` on a backend: the client's, and the backend's record."""
        if not self.settings:
            return found, found
        # A custom setting that has been reset reads as empty.
        present = {
            name: value
            for name, value in found.items.items()
            if value or b"." not in name or not self.settings.get(name)
        }
        own = shared(
            {
                name: value
                for name, value in present.items()
                if name in startup.items or self.settings.get(name) != value
            }
        )
        return own, own if self.settings.keys() <= present.keys() else UNKNOWN_SETTINGS


NO_BASELINE = Baseline()
