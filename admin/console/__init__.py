"""The admin console: virtual databases that answer SHOW and the operator's commands."""

from pgbaton.admin.console.dialect import Pooler
from pgbaton.admin.console.gate import AdminConsole

__all__ = ["AdminConsole", "Pooler"]
