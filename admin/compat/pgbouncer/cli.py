"""PgBouncer's command line."""

from pgbaton.admin.compat.cli_style import CliStyle
from pgbaton.admin.compat.pgbouncer import RELEASE

PGBOUNCER = CliStyle(
    program="pgbouncer",
    version_lines=(f"PgBouncer {RELEASE}",),  # Tools read the first, to learn what they may ask.
    usage_status=1,
    config_status=1,
)
