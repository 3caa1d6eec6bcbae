"""The state that a backend has before its first client, and must have again before each one."""

from msgspec import Struct

from pgbaton.protocol.session.session_sql import UNKNOWN_SETTINGS, UNSET
from pgbaton.protocol.session.values import Values, shared
from pgbaton.protocol.startup_options import combined_date_style


class Baseline(Struct, frozen=True):
    """Records of a client's or a backend's settings leave out what equals this."""

    settings: dict[bytes, bytes] = {}
    pins: tuple[str, ...] = ()  # The kinds of object that exist, and are no client's.
    from_trigger: tuple[bytes, ...] = ()  # The settings that a login event trigger made.

    def under(self, own: Values) -> Values:
        """All that is set on a backend with `own` settings."""
        if not self.settings:
            return own
        merged = self.settings | own.items
        if (style := self.settings.get(b"datestyle")) and b"datestyle" in own.items:
            merged[b"datestyle"] = combined_date_style(style, own.items[b"datestyle"])
        return shared(merged)

    def after_login(self, startup: Values) -> Values:
        """A login event trigger runs once the startup values are set, and so overrides them."""
        return startup.without(*self.from_trigger) if self.from_trigger else startup

    def after_reset(self, own: Values) -> Values:
        """The record of a backend that has only `own`, and so may lack the baseline."""
        return UNKNOWN_SETTINGS if self.settings else own

    def split(self, found: Values, startup: Values) -> tuple[Values, Values]:
        """Of the settings `found` on a backend: the client's, and the backend's record."""
        if not self.settings:
            return found, found
        present = {
            name: value
            for name, value in found.items.items()
            if value != UNSET or self.settings.get(name, UNSET) == UNSET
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
