"""How each line of PgBouncer's log begins."""

import logging
import time

from pgbaton.admin.logs.formats import LineFormatter

_LEVELS = {logging.INFO: "LOG", logging.CRITICAL: "FATAL"}


class PgbouncerFormatter(LineFormatter):
    def _heading(self, record: logging.LogRecord) -> str:
        layout = f"%Y-%m-%d %H:%M:%S.{int(record.msecs):03d} %Z"
        moment = time.strftime(layout, time.localtime(record.created))
        level = _LEVELS.get(record.levelno, record.levelname)
        return f"{moment} [{record.process}] {level}"
